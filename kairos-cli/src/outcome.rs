//! `kairos outcome`.

use anyhow::{Result, bail};
use clap::Args;
use kairos_client::{Error, Outcome, Receipt};
use serde_json::json;

use crate::context::{Answer, ClientFlags, Context};

#[derive(Args)]
pub struct Flags {
    /// The last word of the error's message
    receipt: Receipt,
    #[command(flatten)]
    client: ClientFlags,
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let (word, answer) = match context.connect(&flags.client)?.outcome(flags.receipt) {
        Ok(Outcome::Committed) => ("committed", Answer::Yes),
        Ok(Outcome::Aborted) => ("aborted", Answer::No),
        Err(Error::Restarted) => bail!(
            "the receipt is from another cluster, or from before this one's last bootstrap; \
             check --cluster"
        ),
        Err(error) => return Err(error.into()),
    };
    context.print(&json!({ "committed": answer == Answer::Yes }), || {
        word.into()
    })?;
    Ok(answer)
}
