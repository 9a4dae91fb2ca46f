//! `kairos clock-readings`, with which `scripts/hardware-check.sh` reads two hosts' clocks in turn.

use std::io::BufRead;

use anyhow::Result;

use crate::clock;
use crate::context::{self, Answer, Context};

/// Answers each line with the time and its bound in nanoseconds, or `none` for no bound.
pub fn run(context: &Context, flags: &clock::Flags) -> Result<Answer> {
    let clock = clock::settle(&flags.config(clock::named_cluster(context)?.as_ref())?)?;
    for line in std::io::stdin().lock().split(b'\n') {
        line?;
        let now = clock.now();
        let error = now.error_ns.map_or("none".into(), |ns| ns.to_string());
        context::write_out(format!("{} {error}\n", now.time_ns).as_bytes())?;
    }
    Ok(Answer::Yes)
}
