//! One server: the requests of protocol 1.0, and what can be wrong with its replies.

use std::sync::OnceLock;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use ureq::Agent;
use ureq::http::Uri;

const PROTOCOL: f64 = 1.0;
/// A reply may have this many bytes for each number that it is to hold, and this many more.
const NUMBER_BYTES: u64 = 64;
const SPARE_BYTES: u64 = 1 << 16;
/// The characters of a reply that a message quotes.
const QUOTED: usize = 200;
/// The longest wait for a connection, and for an answer that needs no solve.
const PROMPT: Duration = Duration::from_secs(30);
/// The status with which a server passes on an exception of its model.
const EXCEPTION: u16 = 500;

/// Where a model is served. One within this process has no servers.
#[derive(Clone, Debug, Default)]
pub struct Service {
    pub urls: Vec<String>,
    pub name: String,
    /// A JSON object that goes with every request.
    pub config: String,
    pub timeout: Duration,
}

/// What the problem needs of the model.
#[derive(Clone, Copy)]
pub struct Contract {
    pub inputs: usize,
    pub outputs: usize,
    pub needs_jacobian: bool,
}

/// Each holds a message that begins with the server's URL.
#[derive(Debug)]
pub enum Fault {
    /// The server is gone, slow or talks nonsense.
    Server(String),
    /// It serves something other than the contract asks for.
    Mismatch(String),
    /// Its model has failed at this field.
    Model(String),
}

impl Fault {
    pub fn message(&self) -> &str {
        let (Self::Server(message) | Self::Mismatch(message) | Self::Model(message)) = self;
        message
    }
}

/// What is wrong with a URL, if anything is.
pub fn check_url(url: &str) -> Result<(), &'static str> {
    let uri: Uri = url.parse().map_err(|_| "is no URL; write it as in http://localhost:4242")?;
    match (uri.scheme_str(), uri.host()) {
        (Some("https"), _) => {
            Err("needs TLS, which bfr does not speak; reach the server through a tunnel, by http://")
        }
        (Some("http"), Some(host)) if !host.is_empty() && !url.contains(['@', '?', '#']) => Ok(()),
        (Some("http"), _) => {
            Err("must be a host with a port and a path at most, as in http://localhost:4242")
        }
        _ => Err("must begin with http://, as in http://localhost:4242"),
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Info {
    protocol_version: f64,
    models: Vec<String>,
}

#[derive(Deserialize)]
struct Sizes {
    #[serde(alias = "inputSizes", alias = "outputSizes")]
    sizes: Vec<u32>,
}

#[derive(Deserialize)]
struct ModelInfo {
    support: serde_json::Map<String, serde_json::Value>,
}

#[derive(Deserialize)]
struct Reply<T> {
    output: T,
}

pub struct Server {
    pub url: String,
    agent: Agent,
    timeout: Duration,
    name: String,
    /// The members that name the model in every request.
    subject: String,
    contract: Contract,
    /// Of the model's output vectors, once it has met the contract.
    sizes: OnceLock<Vec<usize>>,
}

/// A server's text, as one short line.
fn quote(text: &str) -> String {
    let line: String =
        text.trim().chars().take(QUOTED).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("`{line}`")
}

/// Whether it holds what Python, C++ or JavaScript write for a number that is not finite.
fn holds_non_finite(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphabetic());
    words.any(|word| ["nan", "inf", "infinity", "null"].iter().any(|mark| word.eq_ignore_ascii_case(mark)))
}

fn to_json(values: &[f64]) -> String {
    serde_json::to_string(values).unwrap_or_default()
}

impl Server {
    /// It connects to nothing yet, and later to its URL alone: through no proxy, and after no redirect.
    pub fn new(url: &str, service: &Service, contract: Contract) -> Self {
        let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        Self {
            url: url.trim_end_matches('/').to_owned(),
            agent: config.timeout_connect(Some(PROMPT)).build().into(),
            timeout: service.timeout,
            name: service.name.clone(),
            subject: format!(r#""name":{},"config":{}"#, serde_json::json!(service.name), service.config),
            contract,
            sizes: OnceLock::new(),
        }
    }

    /// Posts the subject with further members, or without any gets the path. The reply is to hold some numbers.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        members: Option<&str>,
        numbers: usize,
    ) -> Result<T, Fault> {
        let url = format!("{}/{path}", self.url);
        let timeout = if numbers == 0 { self.timeout.min(PROMPT) } else { self.timeout };
        let limit = SPARE_BYTES + NUMBER_BYTES * numbers as u64;
        let sent = match members {
            Some(members) => {
                let request = self.agent.post(&url).config().timeout_global(Some(timeout)).build();
                request.content_type("application/json").send(format!("{{{}{members}}}", self.subject))
            }
            None => self.agent.get(&url).config().timeout_global(Some(timeout)).build().call(),
        };
        let read = |mut reply: ureq::http::Response<ureq::Body>| {
            Ok((reply.status(), reply.body_mut().with_config().limit(limit).read_to_vec()?))
        };
        let (status, body) = sent.and_then(read).map_err(|cause| {
            Fault::Server(match cause {
                ureq::Error::Timeout(_) => {
                    format!("{url} did not answer within {} s (model.timeout)", timeout.as_secs_f64())
                }
                ureq::Error::BodyExceedsLimit(_) => {
                    format!("{url} sent more than the {limit} bytes that its reply can need")
                }
                cause => format!("{url} cannot be reached ({cause})"),
            })
        })?;
        let text = String::from_utf8_lossy(&body);
        let is_solve = numbers > 0;
        match status.as_u16() {
            200 => serde_json::from_str(&text).map_err(|_| match is_solve && holds_non_finite(&text) {
                true => Fault::Model(format!("{url} returned a value that is not finite")),
                false => Fault::Server(format!("{url} sent {}, which is no UM-Bridge reply", quote(&text))),
            }),
            300..400 => Err(Fault::Server(format!("{url} redirects, and bfr follows no redirect"))),
            // The PyPI server reports an output of the wrong length with this status too.
            EXCEPTION if is_solve && !text.contains("InvalidOutput") => {
                Err(Fault::Model(format!("{url} failed with status {EXCEPTION}: {}", quote(&text))))
            }
            code => Err(Fault::Server(format!("{url} answered with status {code}: {}", quote(&text)))),
        }
    }

    fn mismatch<T>(&self, problem: String) -> Result<T, Fault> {
        Err(Fault::Mismatch(format!("{} {problem}", self.url)))
    }

    /// Checks the model against the contract, once. Returns the sizes of its outputs.
    pub fn greet(&self) -> Result<&[usize], Fault> {
        if let Some(sizes) = self.sizes.get() {
            return Ok(sizes);
        }
        let Contract { inputs, outputs, needs_jacobian } = self.contract;
        let Info { protocol_version, models } = self.ask("Info", None, 0)?;
        if protocol_version != PROTOCOL {
            return self.mismatch(format!(
                "speaks protocol {protocol_version}, and bfr {PROTOCOL:.1}; use a server of that one"
            ));
        }
        if !models.contains(&self.name) {
            let served = quote(&models.join(", "));
            return self.mismatch(format!("has no model `{}`; set model.name to one of {served}", self.name));
        }
        let Sizes { sizes } = self.ask("InputSizes", Some(""), 0)?;
        if sizes != [inputs as u32] {
            return self.mismatch(format!(
                "takes inputs of the sizes {sizes:?}, but the field is one vector of {inputs} values; give it the nodes that `bfr sample-prior` writes"
            ));
        }
        let Sizes { sizes } = self.ask("OutputSizes", Some(""), 0)?;
        let sizes: Vec<usize> = sizes.into_iter().map(|size| size as usize).collect();
        let served: usize = sizes.iter().sum();
        if served != outputs {
            return self.mismatch(format!(
                "has {served} outputs, but the table of measurements has {outputs} rows; give each output a row, with NA if it was not measured"
            ));
        }
        let ModelInfo { support } = self.ask("ModelInfo", Some(""), 0)?;
        let lacks = |operation: &&str| support.get(*operation).is_none_or(|offered| *offered != true);
        if let Some(operation) = ["Evaluate", "Gradient"].into_iter().find(lacks) {
            return self.mismatch(format!(
                "does not offer `{operation}`, which every method needs; add it to the model"
            ));
        }
        if needs_jacobian && lacks(&"ApplyJacobian") {
            return self.mismatch(
                "does not offer `ApplyJacobian`; add it to the model, or use inference.method = \"svi\", which needs only \
                 `Gradient` unless it starts from `newton` or has an observations.holdout"
                    .into(),
            );
        }
        Ok(self.sizes.get_or_init(|| sizes))
    }

    fn of_length(&self, path: &str, values: Vec<f64>, length: usize) -> Result<Vec<f64>, Fault> {
        match values.len() {
            found if found == length => Ok(values),
            found => Err(Fault::Server(format!("{}/{path} returned {found} values, not {length}", self.url))),
        }
    }

    /// One derivative of one output vector. `vector` is the member that it acts on.
    fn derivative(
        &self,
        path: &str,
        at: &Input,
        output: usize,
        vector: (&str, &[f64]),
        length: usize,
    ) -> Result<Vec<f64>, Fault> {
        let members = format!(r#"{},"inWrt":0,"outWrt":{output},"{}":{}"#, at.0, vector.0, to_json(vector.1));
        let Reply { output } = self.ask(path, Some(&members), length)?;
        self.of_length(path, output, length)
    }

    /// All outputs, end to end.
    pub fn evaluate(&self, at: &Input) -> Result<Vec<f64>, Fault> {
        self.greet()?;
        let Reply::<Vec<Vec<f64>>> { output } = self.ask("Evaluate", Some(&at.0), self.contract.outputs)?;
        self.of_length("Evaluate", output.concat(), self.contract.outputs)
    }

    /// Jᵀ·w.
    pub fn gradient(&self, at: &Input, mut weights: &[f64]) -> Result<Vec<f64>, Fault> {
        let mut sum = vec![0.0; self.contract.inputs];
        for (output, &size) in self.greet()?.iter().enumerate() {
            let own = weights.split_off(..size).unwrap_or_default();
            if own.iter().any(|&weight| weight != 0.0) {
                let part = self.derivative("Gradient", at, output, ("sens", own), sum.len())?;
                sum.iter_mut().zip(part).for_each(|(sum, part)| *sum += part);
            }
        }
        Ok(sum)
    }

    /// J·v.
    pub fn apply_jacobian(&self, at: &Input, direction: &[f64]) -> Result<Vec<f64>, Fault> {
        let mut changes = Vec::new();
        for (output, &size) in self.greet()?.iter().enumerate() {
            changes.extend(self.derivative("ApplyJacobian", at, output, ("vec", direction), size)?);
        }
        Ok(changes)
    }
}

/// A field as a member of a request. It is written once, and sent with every derivative.
pub struct Input(String);

impl Input {
    pub fn new(field: &[f64]) -> Self {
        Self(format!(r#","input":[{}]"#, to_json(field)))
    }
}
