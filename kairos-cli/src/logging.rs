//! Logs, which go to standard error as text or as JSON lines.

use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;

#[derive(Args)]
#[command(next_help_heading = "Common options")]
#[group(id = "logging")]
pub struct Flags {
    /// off, error, warn, info or debug
    #[arg(long, global = true, env = "KAIROS_LOG", value_name = "LEVEL")]
    #[arg(default_value = "info")]
    log: LevelFilter,
    /// The form of log lines
    #[arg(long, global = true, env = "KAIROS_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Flags {
    pub fn install(&self) {
        // A node must outlive whoever reads its log, so a failed write is not reported.
        let logs = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .log_internal_errors(false)
            .with_target(false)
            .with_max_level(self.log);
        match self.log_format {
            Format::Text => logs.init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
    }

    /// The same settings, for a child process.
    pub fn arguments(&self) -> [String; 2] {
        let format = match self.log_format {
            Format::Text => "text",
            Format::Json => "json",
        };
        [
            format!("--log={}", self.log),
            format!("--log-format={format}"),
        ]
    }
}
