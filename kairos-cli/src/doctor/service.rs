//! The check of `kairos@.service`. Root can open what the service's user cannot, so root's own
//! checks say nothing about the service: it runs the service's program again, as that user.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use kairos_cluster::{Cluster, Target};
use nix::unistd::{User, geteuid};
use serde::Deserialize;

use super::check::{Check, Outcome};
use crate::context::Context;

// These three are as in the unit.
const USER: &str = "kairos";
const PROGRAM: &str = "/usr/bin/kairos";
const CLUSTER: &str = "/etc/kairos/cluster.toml";
const UNIT_FOLDERS: [&str; 3] = [
    "/etc/systemd/system",
    "/lib/systemd/system",
    "/usr/lib/systemd/system",
];
const ENABLED_UNITS: &str = "/etc/systemd/system/multi-user.target.wants";
const NAME: &str = "service";

/// Nothing on a host without the unit.
pub fn check(context: &Context, node: Option<&str>) -> Vec<Check> {
    let has_unit = |folder: &&str| Path::new(folder).join("kairos@.service").exists();
    if !UNIT_FOLDERS.iter().any(has_unit) {
        return Vec::new();
    }
    let ask_root = Some(format!("run `sudo kairos doctor --cluster {CLUSTER}`"));
    let unchecked = |outcome, why: &str| {
        let detail = format!("kairos@.service is not checked: {why}");
        vec![row(outcome, detail, ask_root.clone())]
    };
    if matches!(Path::new(CLUSTER).try_exists(), Ok(false)) {
        return unchecked(Outcome::Skip, &format!("there is no {CLUSTER} yet"));
    }
    if context.named_target().is_some_and(|it| !is_its_file(&it)) {
        return unchecked(Outcome::Skip, "it has another cluster file");
    }
    match User::from_name(USER) {
        Ok(Some(user)) if user.uid == geteuid() => vec![check_secrets()],
        Ok(Some(_)) if !geteuid().is_root() => {
            unchecked(Outcome::Warn, "only root can act as its user")
        }
        Ok(Some(user)) => {
            let nodes = node.map_or_else(enabled_nodes, |name| vec![Some(name.into())]);
            let check_node = |node: &Option<String>| {
                let node = node.as_deref();
                judge(node, run_as(&user, node))
            };
            nodes.iter().flat_map(check_node).collect()
        }
        _ => vec![row(
            Outcome::Fail,
            format!("there is no user {USER} to run kairos@.service"),
            Some("run `sudo systemd-sysusers kairos.conf`".into()),
        )],
    }
}

fn row(outcome: Outcome, detail: String, remedy: Option<String>) -> Check {
    Check {
        name: NAME,
        outcome,
        detail,
        remedy,
    }
}

fn is_its_file(target: &Target) -> bool {
    let Target::File(path) = target else {
        return false;
    };
    let real = |path: &Path| path.canonicalize().ok();
    [path, &path.join("cluster.toml")]
        .iter()
        .any(|path| real(path) == real(Path::new(CLUSTER)))
}

/// With no instance enabled, the one `None` stands for the cluster's own settings.
fn enabled_nodes() -> Vec<Option<String>> {
    let units = fs::read_dir(ENABLED_UNITS).into_iter().flatten();
    let mut nodes: Vec<_> = units
        .filter_map(|unit| {
            let unit = unit.ok()?.file_name().into_string().ok()?;
            let node = unit.strip_prefix("kairos@")?.strip_suffix(".service")?;
            Some(Some(node.to_owned()))
        })
        .collect();
    nodes.sort();
    if nodes.is_empty() { vec![None] } else { nodes }
}

/// The other checks are already those of the service's user, and none of them reads a secret.
fn check_secrets() -> Check {
    let read = |cluster: Cluster| {
        cluster.access.client_secret()?;
        cluster.access.peer_secret()
    };
    match Cluster::load(CLUSTER).and_then(read) {
        Ok(_) => row(Outcome::Ok, format!("this is its user, {USER}"), None),
        Err(error) => {
            let error = error.to_string();
            let cause = error.split(';').next().unwrap_or(&error);
            let remedy = format!(
                "give each secret the mode 600, and run `sudo chown {USER}: /etc/kairos/*.secret`"
            );
            row(Outcome::Fail, cause.into(), Some(remedy))
        }
    }
}

/// Unlike [`std::os::unix::process::CommandExt::uid`], setpriv gives the user's groups, as systemd does.
fn run_as(user: &User, node: Option<&str>) -> std::io::Result<Output> {
    // The unit lifts the limit. Where root cannot, `judge` leaves that check out.
    let script = r#"ulimit -l unlimited 2>/dev/null; exec setpriv "$@""#;
    Command::new("sh")
        .args(["-c", script, "sh", "--reset-env", "--init-groups"])
        .args([
            format!("--reuid={}", user.uid),
            format!("--regid={}", user.gid),
        ])
        .args([PROGRAM, "doctor", "--json", "--cluster", CLUSTER])
        .args(node.map(|node| format!("--name={node}")))
        .current_dir("/")
        .output()
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Reply {
    Checked { checks: Vec<Finding> },
    Failed { error: String },
}

#[derive(Deserialize)]
struct Finding {
    name: String,
    outcome: String,
    detail: String,
    remedy: Option<String>,
}

fn judge(node: Option<&str>, ran: std::io::Result<Output>) -> Vec<Check> {
    let who = format!("kairos@{}.service, as {USER}", node.unwrap_or_default());
    let failure = |why: &str, remedy| row(Outcome::Fail, format!("{who}: {why}"), remedy);
    let reply = ran.map_err(|error| error.to_string()).and_then(|output| {
        serde_json::from_slice(&output.stdout)
            .map_err(|_| String::from_utf8_lossy(&output.stderr).trim().to_owned())
    });
    let checks = match reply {
        Ok(Reply::Checked { checks }) => checks,
        Ok(Reply::Failed { error }) | Err(error) => {
            let remedy = format!("try `sudo -u {USER} {PROGRAM} doctor --cluster {CLUSTER}`");
            return vec![failure(&error, Some(remedy))];
        }
    };
    let failures: Vec<_> = (checks.into_iter())
        .filter(|check| check.outcome == "fail" && check.name != "memlock")
        .map(|check| failure(&check.detail, check.remedy))
        .collect();
    if failures.is_empty() {
        return vec![row(Outcome::Ok, format!("{who}: no check fails"), None)];
    }
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(stdout: &str, stderr: &str) -> Vec<(Outcome, String)> {
        let output = Output {
            status: Default::default(),
            stdout: stdout.into(),
            stderr: stderr.into(),
        };
        let checks = judge(Some("n1"), Ok(output)).into_iter();
        checks.map(|check| (check.outcome, check.detail)).collect()
    }

    fn only(outcome: Outcome, detail: &str) -> Vec<(Outcome, String)> {
        vec![(outcome, format!("kairos@n1.service, as kairos: {detail}"))]
    }

    #[test]
    fn what_fails_for_the_user_fails_except_the_limit_that_the_unit_lifts() {
        let reply = |outcome| {
            let check = |name, outcome| serde_json::json!({"name": name, "outcome": outcome, "detail": name});
            let checks = [check("memlock", "fail"), check("phc", outcome)];
            serde_json::json!({ "checks": checks }).to_string()
        };
        assert_eq!(judged(&reply("fail"), ""), only(Outcome::Fail, "phc"));
        assert_eq!(
            judged(&reply("warn"), ""),
            only(Outcome::Ok, "no check fails")
        );
    }

    #[test]
    fn a_doctor_that_cannot_run_as_the_user_fails_with_the_cause() {
        assert_eq!(
            judged(r#"{"error": "cannot read the file"}"#, ""),
            only(Outcome::Fail, "cannot read the file")
        );
        assert_eq!(
            judged("", "setpriv: not found\n"),
            only(Outcome::Fail, "setpriv: not found")
        );
    }

    #[test]
    fn the_unit_runs_what_is_checked() {
        let unit = include_str!("../../../deploy/systemd/kairos@.service");
        assert!(unit.contains(&format!("\nUser={USER}\n")));
        assert!(unit.contains(&format!("\nExecStart={PROGRAM} node --cluster {CLUSTER} ")));
        assert!(unit.contains("\nLimitMEMLOCK=infinity\n"));
    }
}
