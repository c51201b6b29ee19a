//! Tables and configs as people save them.

use crate::sandbox::{SQUARE, Sandbox};

const CLEAN: &str = "x,y,p,sigma_p,log_k\n0.25,0.5,0.95,0.01,\n0.75,0.25,0.45,,0.5\n0.5,0.75,,,-0.25\n";
const READ: &str = "square.toml --set observations.file=data.csv";

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_spelling_of_a_table_gives_the_clean_result() {
    let sandbox = Sandbox::new();
    let fit = |contents: &[u8]| {
        sandbox.write("data.csv", contents);
        sandbox.json(&format!(
            "infer {READ} --set prior.mean=0 --set inference.variance_samples=16 -o out --force"
        ));
        sandbox.posterior("out")
    };
    let filled = CLEAN.replace(",,", ",NA,").replace(",,", ",NA,").replace(",\n", ",NA\n");
    let texts = [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.to_uppercase(),
        CLEAN.replace("x,y,p,", "X (m),Y (m),Head [m],"),
        format!("Heads at x, y\n\n{}", CLEAN.replace('\n', "\n,,,,\n")),
        CLEAN.replace('\n', ",note\n").replacen("note", "remark", 1),
        filled.replace(',', "   "),
        filled,
    ];
    let expected = fit(CLEAN.as_bytes());
    let legacy = [b"Brunnen S\xfcd\n", CLEAN.as_bytes()].concat();
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16(CLEAN), legacy]) {
        assert!(fit(&bytes) == expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn every_spelling_of_a_config_gives_the_clean_problem() {
    let sandbox = Sandbox::new();
    let expected = sandbox.json("check square.toml");
    let texts = [format!("\u{feff}{SQUARE}"), SQUARE.replace('\n', "\r\n"), SQUARE.to_uppercase()];
    for bytes in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16(SQUARE), [b"# S\xfcd", SQUARE.as_bytes()].concat()])
    {
        sandbox.write("other.toml", bytes);
        assert_eq!(sandbox.json("check other.toml"), expected);
    }
}

#[test]
fn a_faulty_or_ambiguous_table_is_refused_at_its_line() {
    let sandbox = Sandbox::new();
    for (text, words) in [
        (CLEAN.replace("0.45", "inf"), &["data.csv:3", "`inf`", "NA"][..]),
        (CLEAN.replace("0.45", "dry"), &["data.csv:3", "`dry`"]),
        (CLEAN.replace("0.45", "0,45"), &["data.csv:3", "decimal commas"]),
        (CLEAN.replace("0.01", "0"), &["data.csv:2", "sigma_p"]),
        (CLEAN.replace("0.75,0.25", ",0.25"), &["data.csv:3", "`x` is empty"]),
        (CLEAN.replace("0.75,0.25", "7.5,0.25"), &["data.csv:3", "(7.5, 0.25)", "(0, 0) to (1, 1)"]),
        (CLEAN.replace("log_k", "head"), &["data.csv:1", "mean the same"]),
        ("x\ty\tp\n0\t1\t1,234\n".into(), &["data.csv:2", "thousands"]),
        ("x,y,p,experiment\n0,1,1,north\n".into(), &["data.csv:2", "`north`"]),
        ("x,y,level\n0,1,1\n".into(), &["no measurements", "`level`"]),
        ("0,1,1\n".into(), &["no header line"]),
    ] {
        sandbox.write("data.csv", text);
        sandbox.refuses(&format!("check {READ}"), words);
    }
}

#[test]
fn an_experiment_is_found_in_any_case_and_unicode_form() {
    let sandbox = Sandbox::new();
    sandbox.write("data.csv", "x,y,p,experiment\n0.5,0.5,1,SU\u{308}D\n");
    assert_eq!(
        sandbox.json(&format!("check {READ} --set flow.experiments={{'Süd'={{}},Nord={{}}}}"))["measurements"],
        1
    );
}

#[test]
fn a_sensor_just_outside_is_snapped_and_reported() {
    let sandbox = Sandbox::new();
    sandbox.write("data.csv", "x,y\n0.4,1\n0.4,1.01\n");
    let (_, notes) = sandbox.expect(0, &format!("forward {READ} -o out"));
    let pressures = sandbox.column("out/predictions.csv", "p");
    assert!(
        notes.contains("data.csv:3")
            && notes.contains("snapped")
            && (pressures[0] - pressures[1]).abs() < 1e-12,
        "{notes}"
    );
}

#[test]
fn names_stay_text_in_spreadsheets_and_pages() {
    let sandbox = Sandbox::new();
    sandbox.write("=<b>.toml", format!("{SQUARE}\n[flow.experiments.'=1+1</pre><script>']"));
    sandbox.json("forward =<b>.toml -o flow");
    assert!(sandbox.read("flow/predictions.csv").contains(",'=1+1"));
    sandbox.json(
        "infer =<b>.toml -o out --set observations.file=flow/predictions.csv --set noise.precision=1e4",
    );
    assert!(sandbox.expect(0, "table out --format csv").0.contains("\n'=<b>,"));
    let page = sandbox.read("out/report.html");
    assert!(page.contains("=&lt;b&gt;") && !page.contains("=<b>") && !page.contains("1+1</pre>"));
}
