//! What every command shares: which cluster it means, and how it answers.

use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use clap::Args;
use kairos_client::{Builder, Client};
use kairos_cluster::{CLUSTER_FILE, FabricChoice, PollingChoice, Target, units};
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::text;

/// How a command that did not fail came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Yes,
    /// No such key, an aborted commit, or a failed check.
    No,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct Context {
    /// A cluster file, its folder, or any node's HOST:PORT [default: the cluster of a bare `kairos up`]
    #[arg(long, global = true, env = "KAIROS_CLUSTER", hide_env_values = true)]
    cluster: Option<OsString>,
    /// Print one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

/// How a command connects as a client.
#[derive(Args, Clone)]
pub struct ClientFlags {
    /// How long to wait for the cluster, and to retry conflicts
    #[arg(long, default_value = "5s", value_parser = units::parse_duration)]
    timeout: Duration,
    /// auto, verbs, shm or tcp [default: the cluster's]
    #[arg(long)]
    pub fabric: Option<FabricChoice>,
    /// adaptive or busy [default: the cluster's]
    #[arg(long, value_name = "MODE")]
    polling: Option<PollingChoice>,
    /// system, a PTP device, or an interface that has one [default: the cluster's]
    #[arg(long)]
    pub clock: Option<String>,
}

impl ClientFlags {
    pub fn builder(&self) -> Builder {
        let builder = Client::builder().timeout(self.timeout);
        let builder = self
            .fabric
            .into_iter()
            .fold(builder, Builder::fabric_choice);
        let builder = (self.polling.into_iter()).fold(builder, Builder::polling_choice);
        self.clock.iter().fold(builder, Builder::clock)
    }
}

impl Context {
    /// The cluster that the flag or the environment names.
    pub fn named_target(&self) -> Option<Target> {
        let named = self.cluster.as_ref().filter(|text| !text.is_empty())?;
        let file = || Target::File(named.into());
        Some(named.to_str().map_or_else(file, Target::parse))
    }

    /// The cluster that is named, or else that of a bare `kairos up`.
    pub fn target(&self) -> Result<Target> {
        if let Some(target) = self.named_target() {
            return Ok(target);
        }
        let file = kairos_cluster::default_dir()?.join(CLUSTER_FILE);
        if !file.exists() {
            bail!("no cluster; start one with `kairos up`, or give --cluster or $KAIROS_CLUSTER");
        }
        Ok(Target::File(file))
    }

    pub fn connect(&self, flags: &ClientFlags) -> Result<Client> {
        Ok(connect(flags.builder(), &self.target()?)?)
    }

    /// Prints `report` as JSON if that was asked for, and otherwise the lines of `for_people`.
    pub fn print(
        &self,
        report: &impl Serialize,
        for_people: impl FnOnce() -> String,
    ) -> Result<()> {
        let mut text = if self.json {
            text::printable(&serde_json::to_string(report)?)
        } else {
            for_people()
        };
        if !text.is_empty() && !text.ends_with('\n') {
            text.push('\n');
        }
        write_out(text.as_bytes())
    }

    pub fn report_error(&self, error: &anyhow::Error) {
        let message = format!("{error:#}");
        let lines: Vec<_> = message.lines().map(text::printable).collect();
        let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
        let mut report = serde_json::json!({ "error": message });
        if let Some(receipt) = error.downcast_ref().and_then(kairos_client::Error::receipt) {
            report["receipt"] = receipt.to_string().into();
        }
        let _ = self.print(&report, String::new);
    }
}

pub fn connect(builder: Builder, target: &Target) -> kairos_client::Result<Client> {
    match target {
        Target::File(path) => builder.connect(path),
        Target::Address(address) => builder.connect(address.to_string()),
    }
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn write_out(bytes: &[u8]) -> Result<()> {
    offer(bytes).map(drop)
}

/// Like [`write_out`], and returns whether the reader is still there.
pub fn offer(bytes: &[u8]) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(cause) => Err(cause).context("cannot write to standard output"),
    }
}

/// A flag that SIGINT and SIGTERM set, in place of ending the process.
pub fn stop_signal() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}
