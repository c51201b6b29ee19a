//! Models behind UM-Bridge servers, sound and not. `.ci/check_servers.py` has the real server and the dense posterior.

use crate::mock::{Mock, OUTPUTS, Reply, raw};
use crate::sandbox::{SVI, Sandbox};

const CONFIG: &str = "mesh = { kind = 'box', cells = [3, 3] }\nobservations.file = 'values.csv'\n\
    prior = { mean = 0.0, range = 1.0, sigma = 0.7 }\nnoise.precision = 400\n";

/// The fifth output is not measured.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("model.toml", CONFIG);
    let row = |output: usize| if output == 4 { "NA\n".into() } else { format!("{}\n", 0.02 * output as f64) };
    sandbox.write("values.csv", format!("value\n{}", (0..OUTPUTS).map(row).collect::<String>()));
    sandbox
}

fn infer(servers: &[&Mock], options: &str) -> String {
    let urls: Vec<String> = servers.iter().map(|server| format!("'{}'", server.url)).collect();
    format!("infer model.toml --set model.urls=[{}] {options}", urls.join(","))
}

#[test]
fn every_method_fits_the_outputs_without_an_extreme_field() {
    let sandbox = sandbox();
    let chains = "--set inference.method=mcmc --set inference.iterations=20 --set inference.warmup=10";
    for options in ["", "--set inference.hessian=iterative --set observations.holdout=0.1", SVI, chains] {
        let server = Mock::sound();
        let summary = sandbox.json(&infer(&[&server], &format!("-o out --force {options}")));
        assert_eq!(summary["elements"], "external");
        let [measured, predicted] = ["value", "predicted"]
            .map(|name| sandbox.dataset("out/posterior.h5", &format!("observations/{name}")));
        assert!(crate::sandbox::distance(&predicted, &measured) < 0.3, "{options}");
        let requests = server.requests();
        assert!(requests.iter().all(|request| request.1 < 8.0), "{options}");
        assert!(options != SVI || requests.iter().all(|request| request.0 != "/ApplyJacobian"));
    }
}

#[test]
fn a_stored_result_connects_only_for_what_needs_the_solver() {
    let sandbox = sandbox();
    let [server, other] = [Mock::sound(), Mock::sound()];
    sandbox.json(&infer(&[&server], "-o out"));
    let before = server.requests().len();
    sandbox.write("points.csv", "x,y\n0.5,0.5\n");
    for command in ["report out --force", "table out", "query out --above 1"] {
        sandbox.expect(0, command);
    }
    for command in [
        "query out --predict points.csv",
        "design out --candidates points.csv",
        "forward model.toml --set model.urls=http://127.0.0.1:1",
    ] {
        sandbox.refuses(command, &["needs the built-in flow"]);
    }
    let elsewhere = sandbox.json(&format!("query out --points points.csv --url {}", other.url));
    assert_eq!(server.requests().len(), before);
    assert_eq!(sandbox.json("query out --points points.csv"), elsewhere);
}

#[test]
fn a_server_of_another_model_is_refused_before_any_solve() {
    let sandbox = sandbox();
    let only_gradient = r#"{"support": {"Evaluate": true, "Gradient": true, "ApplyJacobian": false}}"#;
    for (path, body, words) in [
        ("/Info", r#"{"protocolVersion": 2.0, "models": []}"#, "protocol 2"),
        (
            "/Info",
            r#"{"protocolVersion": 1.0, "models": ["posterior"]}"#,
            "set model.name to one of `posterior`",
        ),
        ("/InputSizes", r#"{"inputSizes": [16]}"#, "one vector of 49 values"),
        ("/OutputSizes", r#"{"outputSizes": [3, 4]}"#, "has 7 outputs"),
        ("/ModelInfo", r#"{"support": {"Evaluate": true}}"#, "does not offer `Gradient`"),
        ("/ModelInfo", only_gradient, "does not offer `ApplyJacobian`"),
    ] {
        let server = Mock::new(move |asked, _| raw("200 OK", body).filter(|_| asked == path));
        sandbox.refuses(&infer(&[&server], ""), &["model.urls", &server.url, words]);
        assert!(server.requests().len() <= 4);
        if body == only_gradient {
            sandbox.expect(0, &infer(&[&server], &format!("{SVI} --set inference.iterations=3")));
        }
    }
    for (option, words) in [
        ("model.urls=https://127.0.0.1:1", "TLS"),
        ("model.urls=127.0.0.1:1", "http://"),
        ("model.name=forward", "is missing"),
        ("model.urls=http://127.0.0.1:1 --set flow.source=1", "needs the built-in flow"),
    ] {
        sandbox.refuses(&format!("infer model.toml --set {option}"), &[words]);
    }
}

#[test]
fn others_take_over_from_a_failing_server_and_a_last_one_leaves_a_checkpoint() {
    const SOUND_REQUESTS: usize = 45;
    let sandbox = sandbox();
    let [sound, lure] = [Mock::sound(), Mock::sound()];
    sandbox.json(&infer(&[&sound], "-o expected"));
    let redirect = format!("307 Temporary Redirect\r\nLocation: {}/Evaluate", lure.url);
    let wrong_length =
        |path: &str| if path == "/Evaluate" { r#"{"output": [[1.0]]}"# } else { r#"{"output": [1.0]}"# };
    type Fault = Box<dyn Fn(&str) -> Option<Reply> + Send + Sync>;
    let faults: [(Fault, &str); 7] = [
        (Box::new(|_| raw("200 OK", r#"{"output": [[1.0, nan]] }"#)), "not finite"),
        (
            Box::new(|_| raw("500 Internal Server Error", "Server got itself in trouble\x1b[2J")),
            "in trouble [2J",
        ),
        (Box::new(move |path| raw("200 OK", wrong_length(path))), "returned 1 values"),
        (Box::new(|_| raw("200 OK", &" ".repeat(1 << 20))), "more than"),
        (Box::new(|_| Some(Reply::Silence)), "did not answer within 0.5 s"),
        (Box::new(|_| Some(Reply::HangUp)), "cannot be reached"),
        (Box::new(move |_| raw(&redirect, "")), "follows no redirect"),
    ];
    let check = |index: usize, fault: Fault, words: &str| {
        let fault = std::sync::Arc::new(fault);
        let failing = |after: usize| {
            let fault = fault.clone();
            Mock::new(move |path, count| fault(path).filter(|_| count > after))
        };
        let options = |name: &str| format!("-o {name}{index} --resume --set model.timeout=0.5");
        let (_, log) = sandbox.expect(0, &infer(&[&failing(4), &Mock::sound()], &options("pair")));
        assert!(log.contains(words) && log.contains("took over"), "{log}");
        let (_, log) = sandbox.expect(1, &infer(&[&failing(SOUND_REQUESTS)], &options("last")));
        assert!(
            log.contains(words) && log.contains("--resume continues") && !log.contains("contrasts"),
            "{log}"
        );
        sandbox.expect(0, &infer(&[&sound], &options("last")));
        for name in ["pair", "last"] {
            assert_eq!(
                sandbox.posterior(&format!("{name}{index}")),
                sandbox.posterior("expected"),
                "{name}: {words}"
            );
        }
    };
    std::thread::scope(|scope| {
        for (index, (fault, words)) in faults.into_iter().enumerate() {
            scope.spawn(move || check(index, fault, words));
        }
    });
    let proxied = ["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &lure.url));
    let mut command = sandbox.command(&infer(&[&sound], "-o proxied"));
    assert!(
        command
            .envs(proxied)
            .env_remove("no_proxy")
            .env_remove("NO_PROXY")
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(lure.requests().is_empty());
}

#[test]
fn a_server_that_dies_during_the_verdict_loses_no_fit() {
    let sandbox = sandbox();
    let sound = Mock::sound();
    sandbox.json(&infer(&[&sound], "-o whole"));
    let last = sound.requests().len();
    let dying = Mock::new(move |_, count| (count >= last).then_some(Reply::HangUp));
    let summary = sandbox.json(&infer(&[&dying], "-o out"));
    assert!(
        summary["verdict"]["problems"][0].as_str().unwrap().contains("could not be checked"),
        "{summary}"
    );
    assert!(
        sandbox.posterior("out") == sandbox.posterior("whole") && sandbox.path("out/report.html").exists()
    );
}
