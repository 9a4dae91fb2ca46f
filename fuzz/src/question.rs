//! The request that a dialer makes of a node, once it is admitted.

use kairos_host::Question;

use crate::Target;

/// An input is accepted if it decodes.
pub const TARGET: Target = Target { run, seeds };

fn run(bytes: &[u8]) -> bool {
    let question = Question::decode(bytes);
    if let Ok(Question::Bootstrap(genesis)) = &question {
        let _ = genesis.layout();
    }
    question.is_ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let ask = |version, question| format!(r#"{{"version":{version},"question":{question}}}"#);
    let version = (0..1000).find(|&version| run(ask(version, QUESTIONS[0]).as_bytes()));
    let version = version.expect("some protocol version is spoken");
    Vec::from(QUESTIONS.map(|question| ask(version, question).into_bytes()))
}

const QUESTIONS: [&str; 4] = [
    r#""Describe""#,
    r#""Status""#,
    r#"{"Link":{"incarnation":7,"to":0,"from":1,"timescale":"utc"}}"#,
    r#"{"Bootstrap":{"incarnation":7,"founders":[1],"time":[1,0,0,0,0,0,0,0],
        "shape":{"shards":2,"replicas":1,"validators":1,"durable":true,
        "nodes":[{"name":"a","workers":2,"storage":true,"validator":true}]}}}"#,
];
