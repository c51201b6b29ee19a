//! Times an iteration of the paper's baseline, by phase.
//!
//! `cargo bench --bench iteration -- [REFINEMENT [THREADS [ITERATIONS]]]`

use std::process::Command;

fn main() -> std::io::Result<()> {
    let given: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let [refinement, threads, iterations] = [(0, "4"), (1, "2"), (2, "50")]
        .map(|(index, default)| given.get(index).map_or(default, String::as_str));
    let output = Command::new(env!("CARGO_BIN_EXE_bfr"))
        .args(["infer", "configs/paper/baseline.toml", "--timings", "--force", "--threads", threads])
        .args(["--output", concat!(env!("CARGO_TARGET_TMPDIR"), "/iteration")])
        .args(["--set", &format!("mesh.refinement={refinement}")])
        .args(["--set", &format!("inference.iterations={iterations}")])
        .output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let timings = log
        .find("set-up:")
        .filter(|_| output.status.success())
        .ok_or_else(|| std::io::Error::other(log.trim()))?;
    println!("refinement {refinement} on {threads} threads");
    log[timings..].lines().take_while(|line| !line.is_empty()).for_each(|line| println!("{line}"));
    Ok(())
}
