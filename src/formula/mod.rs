//! Users' formulas in x, y and z.

mod parser;

/// A syntax error, with the character at which it was found.
#[derive(Debug, thiserror::Error)]
#[error("{problem}, at character {position} of the formula")]
pub struct FormulaError {
    problem: String,
    position: usize,
}

/// One step of a program in postfix order.
#[derive(Clone, Copy, Debug)]
enum Step {
    Number(f64),
    Coordinate(usize),
    Unary(fn(f64) -> f64),
    Binary(fn(f64, f64) -> f64),
    /// Takes a condition and two values.
    Choose,
}

/// A function of position. A comparison gives 1 or 0, and any value but 0 counts as true.
#[derive(Clone, Debug)]
pub struct Formula {
    steps: Vec<Step>,
}

impl Formula {
    pub fn parse(text: &str) -> Result<Self, FormulaError> {
        parser::parse(text).map(|steps| Self { steps })
    }

    pub fn constant(value: f64) -> Self {
        Self { steps: vec![Step::Number(value)] }
    }

    /// Its value, if it names no coordinate.
    pub fn uniform_value(&self) -> Option<f64> {
        (!self.steps.iter().any(|step| matches!(step, Step::Coordinate(_)))).then(|| self.at([0.0; 3]))
    }

    pub fn uses_z(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Coordinate(2)))
    }

    pub fn at(&self, point: [f64; 3]) -> f64 {
        if let [Step::Number(value)] = self.steps[..] {
            return value;
        }
        let mut stack = Vec::with_capacity(16);
        for step in &self.steps {
            // The parser emits every operand before its operator.
            let mut pop = || stack.pop().unwrap_or(f64::NAN);
            let value = match *step {
                Step::Number(value) => value,
                Step::Coordinate(axis) => point[axis],
                Step::Unary(f) => f(pop()),
                Step::Binary(f) => {
                    let right = pop();
                    f(pop(), right)
                }
                Step::Choose => match (pop(), pop(), pop()) {
                    (_, _, condition) if condition.is_nan() => f64::NAN,
                    (otherwise, _, 0.0) => otherwise,
                    (_, then, _) => then,
                },
            };
            stack.push(value);
        }
        stack[0]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn value(text: &str) -> f64 {
        Formula::parse(text).unwrap().at([2.0, 3.0, -1.0])
    }

    #[test]
    fn operators_bind_as_in_mathematics() {
        for (text, expected) in [
            ("-x^2", -4.0),
            ("1/2", 0.5),
            ("2^3^2", 512.0),
            ("2**-1", 0.5),
            ("x - y - 1", -2.0),
            ("1 + x*y", 7.0),
            ("1.5e1 + .5", 15.5),
            ("if(abs(z) <= 1 && x > y || !(x == 2), 5, 6)", 6.0),
            ("if(z < 0, 1, sqrt(z))", 1.0),
            ("MAX(X, min(y, 10)) + cos(pi)", 2.0),
        ] {
            assert_eq!(value(text), expected, "{text}");
        }
    }

    #[test]
    fn an_undefined_value_is_not_hidden_by_a_comparison() {
        for text in ["if(sqrt(z) < 1, 1, 2)", "max(log(z), 0)"] {
            assert!(value(text).is_nan(), "{text}");
        }
    }

    #[test]
    fn errors_name_the_cause_and_the_place() {
        let deep = format!("{}1{}", "(".repeat(5000), ")".repeat(5000));
        for (text, expected) in [
            ("2x", "character 2"),
            ("sinn(x)", "unknown name `sinn`"),
            ("0 < x < 1", "&&"),
            ("1,5", "decimal point"),
            ("min(1)", "takes 2"),
            ("(1", "expected `)`"),
            ("", "expected a value"),
            ("1e999", "not a finite number"),
            (&deep, "nested"),
            (&"-".repeat(5000), "nested"),
        ] {
            let message = Formula::parse(text).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }

    fn expressions() -> impl Strategy<Value = (String, f64)> {
        let leaf =
            prop_oneof![(0..99u8).prop_map(|n| (n.to_string(), f64::from(n))), Just(("x".to_owned(), 2.0))];
        leaf.prop_recursive(5, 40, 2, |inner| {
            (inner.clone(), inner, 0..3).prop_map(|((a, u), (b, v), operator)| match operator {
                0 => (format!("({a} + {b})"), u + v),
                1 => (format!("({a}-{b})"), u - v),
                _ => (format!("(-{a}*{b})"), -u * v),
            })
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn random_expressions_have_their_value((text, expected) in expressions()) {
            prop_assert_eq!(value(&text), expected);
        }

        #[test]
        fn any_text_parses_or_is_refused_at_a_place_in_it(text in "[-+*/^()<>=!&|,. xyzeif0-9é−]{0,24}") {
            match Formula::parse(&text) {
                Ok(formula) => _ = formula.at([1.0; 3]),
                Err(error) => prop_assert!(error.position <= text.chars().count() + 1),
            }
        }
    }
}
