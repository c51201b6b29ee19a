//! Results and checkpoints of every released format still open. The files in `tests/stored` never change.

use crate::sandbox::{Sandbox, distance, number};

#[test]
fn format_1_opens_whole() {
    for method in ["laplace", "svi"] {
        let sandbox = Sandbox::new();
        let stored = format!("{}/tests/stored/1/{method}", env!("CARGO_MANIFEST_DIR"));
        std::fs::create_dir(sandbox.path("out")).unwrap();
        for name in ["posterior.h5", "checkpoint.bin"] {
            std::fs::copy(format!("{stored}/{name}"), sandbox.path(&format!("out/{name}"))).unwrap();
        }
        let answers = sandbox.json("query out --region x<0.5");
        for key in ["mean", "std"] {
            let expected = sandbox.column(&format!("{stored}/answers.csv"), key);
            assert!(distance(&[0, 1].map(|row| number(&answers[row][key])), &expected) < 1e-3, "{method}");
        }
        sandbox.json("report out");

        let before = sandbox.posterior("out").concat();
        std::fs::copy(format!("{stored}.toml"), sandbox.path("stored.toml")).unwrap();
        let (_, progress) = sandbox.expect(0, "infer stored.toml -o out --resume");
        assert!(!progress.contains("ε_pred"), "the run started again:\n{progress}");
        assert!(distance(&sandbox.posterior("out").concat(), &before) < 1e-6, "{method}");
    }
}
