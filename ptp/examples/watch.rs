//! Prints a clock's read cost, then its status and its log as JSON lines.
//!
//!     cargo run --release -p kairos-ptp --example watch -- CLOCK [LINES [STATED_ERROR_NS]]
//!
//! It prints ten status lines a second, without end if `LINES` is 0 or absent.

use std::error::Error;
use std::fmt::Debug;
use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Duration;

use kairos_ptp::{Clock, Config};
use serde_json::{Map, Value, json};
use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};

fn main() -> ExitCode {
    if let Err(error) = watch() {
        eprintln!("watch: {error}");
        return ExitCode::from(2);
    }
    ExitCode::SUCCESS
}

fn watch() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let source = arguments
        .next()
        .ok_or("usage: watch CLOCK [LINES [STATED_ERROR_NS]]")?
        .parse()?;
    let mut number = || arguments.next().map(|text| text.parse::<u64>()).transpose();
    let lines = number()?.filter(|&lines| lines > 0).unwrap_or(u64::MAX);
    let stated_error = number()?.map(Duration::from_nanos);

    tracing::subscriber::set_global_default(JsonLog)?;
    let clock = Clock::open(&Config {
        source,
        stated_error,
        ..Config::default()
    })?;
    clock.wait_settled(Duration::from_secs(5));
    let cost = clock.read_cost();
    writeln!(
        stdout(),
        "{}",
        json!({ "cost": cost, "ratio": cost.now_ns / cost.monotonic_ns })
    )?;
    for _ in 0..lines {
        let line = json!({ "status": clock.status(), "monotonic_ns": clock.now().monotonic_ns });
        writeln!(stdout(), "{line}")?;
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

struct JsonLog;

impl Subscriber for JsonLog {
    fn event(&self, event: &Event<'_>) {
        let mut fields = Map::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let text = format!("{value:?}");
            fields.insert(field.name().into(), Value::from(text.trim_matches('"')));
        });
        // A closed pipe ends the main loop.
        let _ = writeln!(stdout(), "{}", json!({ "log": fields }));
    }
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
