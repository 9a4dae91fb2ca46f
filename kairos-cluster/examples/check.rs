//! Checks a cluster file, and prints it with the defaults filled in.

use std::process::ExitCode;

fn main() -> ExitCode {
    let path = std::env::args_os()
        .nth(1)
        .unwrap_or_else(|| kairos_cluster::CLUSTER_FILE.into());
    match kairos_cluster::Cluster::load(path) {
        Ok(cluster) => {
            print!("{}", cluster.to_toml());
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
