//! A precedence-climbing parser from a formula's text to its steps.

use super::{FormulaError, Step};

const MAX_NESTING: usize = 200;
const MAX_LENGTH: usize = 100_000;
const COMPARISON: u8 = 3;
const SIGN: u8 = 6;
const POWER: u8 = 7;

/// A truth value that stays NaN if an operand is, so that an undefined value is never hidden.
fn truth(a: f64, b: f64, holds: bool) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { f64::from(holds) }
}

/// Symbols with their precedence. A symbol comes before any that is a prefix of it.
const OPERATORS: [(&str, u8, Step); 14] = [
    ("||", 1, Step::Binary(|a, b| truth(a, b, a != 0.0 || b != 0.0))),
    ("&&", 2, Step::Binary(|a, b| truth(a, b, a != 0.0 && b != 0.0))),
    ("<=", COMPARISON, Step::Binary(|a, b| truth(a, b, a <= b))),
    (">=", COMPARISON, Step::Binary(|a, b| truth(a, b, a >= b))),
    ("==", COMPARISON, Step::Binary(|a, b| truth(a, b, a == b))),
    ("!=", COMPARISON, Step::Binary(|a, b| truth(a, b, a != b))),
    ("<", COMPARISON, Step::Binary(|a, b| truth(a, b, a < b))),
    (">", COMPARISON, Step::Binary(|a, b| truth(a, b, a > b))),
    ("+", 4, Step::Binary(|a, b| a + b)),
    ("-", 4, Step::Binary(|a, b| a - b)),
    ("**", POWER, Step::Binary(f64::powf)),
    ("^", POWER, Step::Binary(f64::powf)),
    ("*", 5, Step::Binary(|a, b| a * b)),
    ("/", 5, Step::Binary(|a, b| a / b)),
];

const NAMES: [(&str, Step); 26] = [
    ("x", Step::Coordinate(0)),
    ("y", Step::Coordinate(1)),
    ("z", Step::Coordinate(2)),
    ("pi", Step::Number(std::f64::consts::PI)),
    ("e", Step::Number(std::f64::consts::E)),
    ("abs", Step::Unary(f64::abs)),
    ("sqrt", Step::Unary(f64::sqrt)),
    ("exp", Step::Unary(f64::exp)),
    ("log", Step::Unary(f64::ln)),
    ("ln", Step::Unary(f64::ln)),
    ("log10", Step::Unary(f64::log10)),
    ("sin", Step::Unary(f64::sin)),
    ("cos", Step::Unary(f64::cos)),
    ("tan", Step::Unary(f64::tan)),
    ("asin", Step::Unary(f64::asin)),
    ("acos", Step::Unary(f64::acos)),
    ("atan", Step::Unary(f64::atan)),
    ("sinh", Step::Unary(f64::sinh)),
    ("cosh", Step::Unary(f64::cosh)),
    ("tanh", Step::Unary(f64::tanh)),
    ("floor", Step::Unary(f64::floor)),
    ("atan2", Step::Binary(f64::atan2)),
    ("pow", Step::Binary(f64::powf)),
    ("min", Step::Binary(|a, b| if a < b || a.is_nan() { a } else { b })),
    ("max", Step::Binary(|a, b| if a > b || a.is_nan() { a } else { b })),
    ("if", Step::Choose),
];

pub(super) fn parse(text: &str) -> Result<Vec<Step>, FormulaError> {
    let mut parser = Parser { text, rest: text, steps: Vec::new() };
    if text.len() > MAX_LENGTH {
        return parser.fail(format!("longer than {MAX_LENGTH} characters; give the field as a file instead"));
    }
    parser.expression(0, 0)?;
    match parser.rest.chars().next() {
        None => Ok(parser.steps),
        Some(',') => parser.fail("unexpected `,`; numbers take a decimal point".into()),
        Some(other) => parser.fail(format!("expected an operator such as `*` before `{other}`")),
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    steps: Vec<Step>,
}

impl Parser<'_> {
    fn fail<T>(&self, problem: String) -> Result<T, FormulaError> {
        Err(FormulaError {
            problem,
            position: self.text[..self.text.len() - self.rest.len()].chars().count() + 1,
        })
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    /// Parses an operand, and then the operators that bind at least as tightly as `least`.
    fn expression(&mut self, least: u8, depth: usize) -> Result<(), FormulaError> {
        if depth > MAX_NESTING {
            return self.fail(format!("nested more than {MAX_NESTING} deep"));
        }
        self.operand(depth + 1)?;
        let mut previous = 0;
        loop {
            self.rest = self.rest.trim_start();
            let next = OPERATORS.iter().find(|operator| self.rest.starts_with(operator.0));
            let Some(&(symbol, precedence, step)) = next.filter(|operator| operator.1 >= least) else {
                return Ok(());
            };
            if precedence == COMPARISON && previous == COMPARISON {
                return self.fail("comparisons do not chain; write `a < x && x < b`".into());
            }
            self.eat(symbol);
            self.expression(if precedence == POWER { POWER } else { precedence + 1 }, depth + 1)?;
            self.steps.push(step);
            previous = precedence;
        }
    }

    fn operand(&mut self, depth: usize) -> Result<(), FormulaError> {
        let signs = [
            ("-", Step::Unary(|a| -a)),
            ("+", Step::Unary(|a| a)),
            ("!", Step::Unary(|a| truth(a, a, a == 0.0))),
        ];
        if let Some((_, step)) = signs.into_iter().find(|sign| self.eat(sign.0)) {
            self.expression(SIGN, depth)?;
            self.steps.push(step);
            Ok(())
        } else if self.eat("(") {
            self.expression(0, depth)?;
            if self.eat(")") { Ok(()) } else { self.fail("expected `)`".into()) }
        } else if self.rest.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
            self.number()
        } else if self.rest.starts_with(char::is_alphabetic) {
            self.name(depth)
        } else {
            self.fail("expected a value".into())
        }
    }

    fn number(&mut self) -> Result<(), FormulaError> {
        let mut previous = ' ';
        let length = self.rest.find(|c: char| {
            let signs_exponent = matches!((std::mem::replace(&mut previous, c), c), ('e' | 'E', '+' | '-'));
            !(c.is_ascii_digit() || matches!(c, '.' | 'e' | 'E') || signs_exponent)
        });
        let (token, rest) = self.rest.split_at(length.unwrap_or(self.rest.len()));
        match token.parse::<f64>() {
            Ok(value) if value.is_finite() => self.steps.push(Step::Number(value)),
            _ => return self.fail(format!("`{token}` is not a finite number")),
        }
        self.rest = rest;
        Ok(())
    }

    fn name(&mut self, depth: usize) -> Result<(), FormulaError> {
        let length = self.rest.find(|c: char| !c.is_alphanumeric() && c != '_');
        let (name, rest) = self.rest.split_at(length.unwrap_or(self.rest.len()));
        let Some(&(_, step)) = NAMES.iter().find(|known| known.0.eq_ignore_ascii_case(name)) else {
            return self
                .fail(format!("unknown name `{name}` (known: {})", NAMES.map(|known| known.0).join(", ")));
        };
        self.rest = rest;
        let arguments = match step {
            Step::Number(_) | Step::Coordinate(_) => 0,
            Step::Unary(_) => 1,
            Step::Binary(_) => 2,
            Step::Choose => 3,
        };
        let usage = || format!("`{name}` takes {arguments} argument(s) in brackets");
        for argument in 0..arguments {
            if !self.eat(if argument == 0 { "(" } else { "," }) {
                return self.fail(usage());
            }
            self.expression(0, depth)?;
        }
        if arguments > 0 && !self.eat(")") {
            return self.fail(usage());
        }
        self.steps.push(step);
        Ok(())
    }
}
