//! The bank example, while its clients are killed.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::*;

/// `cargo test` builds the examples, unless it is told to build only this test.
fn bank() -> PathBuf {
    let bank = Path::new(KAIROS).with_file_name("examples/bank");
    if !bank.exists() {
        let build = ["build", "--quiet", "--workspace", "--example", "bank"];
        Command::new(env!("CARGO")).args(build).status().unwrap();
    }
    assert!(bank.exists(), "run `cargo test --workspace --no-run` first");
    bank
}

fn bank_keeps_its_total(fabric: &str) {
    let home = Home::new();
    let _up = home.up(&format!("--fabric {fabric}"));
    let teller = |transfers: u64| {
        let mut command = Command::new(bank());
        command.arg(home.path("kairos")).arg(transfers.to_string());
        command
    };
    let endless = || Process(teller(u64::MAX).spawn().unwrap());
    let (client, mut tellers) = (home.client(), [endless(), endless(), endless()]);
    for round in 0..6 {
        eventually("every teller to connect", || {
            home.json("status")["nodes"][0]["client_links"] == 4
        });
        let before = client.get("account:0").unwrap();
        eventually("a transfer", || client.get("account:0").unwrap() != before);
        // Each teller audits as it goes, and ends if the total is wrong.
        assert!(
            tellers
                .iter_mut()
                .all(|one| one.0.try_wait().unwrap().is_none())
        );
        tellers[round % 3] = endless();
    }
    drop(tellers);
    let audit = teller(10).output().unwrap();
    assert_eq!(
        audit.stdout, b"10 transfers; the accounts hold 2000\n",
        "{audit:?}"
    );
}

#[test]
fn the_bank_keeps_its_total_while_clients_are_killed_on_shared_memory() {
    bank_keeps_its_total("shm");
}

#[test]
fn the_bank_keeps_its_total_while_clients_are_killed_on_tcp() {
    bank_keeps_its_total("tcp");
}
