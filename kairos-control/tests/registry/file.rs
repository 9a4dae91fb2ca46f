use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use super::*;

const CLAIMER_DIR: &str = "KAIROS_TEST_CLAIMER_DIR";

fn scratch() -> (tempfile::TempDir, PathBuf, Control) {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("control");
    (dir, root.clone(), Control::File(root))
}

fn list(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[test]
fn a_claim_is_a_compare_and_swap() {
    let (_dir, _, control) = scratch();
    claims_compare_and_swap(&control);
}

#[test]
fn racing_claims_have_one_winner() {
    let (_dir, _, control) = scratch();
    one_racer_wins_each_round(&control);
}

#[test]
fn a_shard_takes_one_private_file_however_many_claims_and_crashes() {
    let (_dir, root, control) = scratch();
    let registry = Registry::open(&control, 1).unwrap();
    assert_eq!(registry.epoch(0).unwrap(), 0);
    assert!(!root.exists());
    for seen in 0..3 {
        assert_eq!(registry.claim(0, seen, seen + 1, "a").unwrap(), Claim::Won);
        if seen == 0 {
            fs::create_dir(root.join("0000000000000001-0.draft-crashed")).unwrap();
        }
    }
    let shard = root.join("0000000000000001-0");
    let record = shard.join("3_a");
    assert_eq!(
        (list(&root), list(&shard)),
        (vec![shard.clone()], vec![record.clone()])
    );
    for path in [root, shard, record] {
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o077, 0);
    }
}

#[test]
fn a_lost_record_or_a_wrong_path_is_an_error_and_not_epoch_zero() {
    let (dir, root, control) = scratch();
    let registry = Registry::open(&control, 1).unwrap();
    assert_eq!(registry.claim(0, 0, 1, "a").unwrap(), Claim::Won);
    fs::remove_file(&list(&list(&root)[0])[0]).unwrap();
    assert!(matches!(registry.epoch(0), Err(Error::Damaged(_))));
    assert!(matches!(
        registry.claim(0, 0, 1, "b"),
        Err(Error::Damaged(_))
    ));

    let plain = dir.path().join("plain");
    fs::write(&plain, "").unwrap();
    let error = Registry::open(&Control::File(plain), 1)
        .unwrap()
        .epoch(0)
        .unwrap_err();
    assert!(error.to_string().contains("plain"), "{error}");
}

#[test]
fn a_stopped_or_killed_claimer_blocks_nobody_and_undoes_nothing() {
    // The test runs itself as the claimer, which ends when its directory is removed.
    if let Some(root) = env::var_os(CLAIMER_DIR) {
        let registry = Registry::open(&Control::File(root.clone().into()), 1).unwrap();
        while Path::new(&root).exists() {
            let seen = registry.epoch(0).unwrap();
            let _ = registry.claim(0, seen, seen + 1, "child");
        }
        return;
    }
    let (_dir, root, control) = scratch();
    fs::create_dir(&root).unwrap();
    let registry = Registry::open(&control, 1).unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command
        .arg("a_stopped_or_killed_claimer")
        .env(CLAIMER_DIR, &root)
        .stdout(Stdio::null());
    let claimer = Process(command.spawn().unwrap());
    let take_over = || {
        let seen = registry.epoch(0).unwrap();
        assert_eq!(
            registry.claim(0, seen, seen + 1000, "parent").unwrap(),
            Claim::Won
        );
        seen + 1000
    };
    let mut ours = 0;
    for _ in 0..20 {
        patiently(|| {
            let epoch = registry.epoch(0).unwrap();
            assert!(epoch >= ours, "the epoch went back from {ours} to {epoch}");
            if epoch > ours {
                Ok(())
            } else {
                Err("the claimer makes no progress")
            }
        });
        claimer.stop();
        ours = take_over();
        claimer.resume();
    }
    drop(claimer);
    assert!(take_over() > ours);
}
