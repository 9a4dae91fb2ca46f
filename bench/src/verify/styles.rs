//! The ways in which a client runs a transaction.

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use kairos_client::{Client, Commit, Result, Snapshot, Value};
use kairos_sim::history::Op;
use rand::Rng;

use super::ballast;
use super::lists::{Access, LISTS_IN_USE, Lists, Run};

/// Of the older lists, so many of a scan's go into the history.
const SAMPLED_LISTS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// One run, which reads all its lists at once.
    Plain,
    /// The same, with enough other writes to go in pieces.
    Large,
    /// It only reads, and is validated while it does so.
    Early,
    /// A closure of `transact` that takes its time, and so is apt to lose until it reserves its
    /// keys or turns to a snapshot.
    Closure,
    /// It reads one list after another from a snapshot.
    Snapshot,
    /// It lists every key of a snapshot.
    Scan,
}

/// Gives others time to write.
fn think() {
    thread::sleep(Duration::from_micros(rand::rng().random_range(0..1_000)));
}

fn begin(runs: &mut Vec<Run>) -> &mut Run {
    runs.push(Run::default());
    runs.last_mut().expect("one was just added")
}

impl Style {
    /// Adds to `runs`, of which only the last can have committed. `transact` gives no [`Commit`].
    pub fn execute(
        self,
        lists: &Lists<'_>,
        client: &Client,
        accesses: &[Access],
        runs: &mut Vec<Run>,
    ) -> Result<Option<Commit>> {
        match self {
            Self::Plain | Self::Large => {
                let (mut tx, run) = (client.begin(), begin(runs));
                let values = tx.get_all(&lists.keys_to_read(accesses))?;
                lists.apply(accesses, &values, Some(&mut tx), run)?;
                if let (Self::Large, [_, Op::Append { key, element }, ..]) = (self, &run.ops[..]) {
                    let value = ballast::value(*key, *element);
                    (lists.keys.ballast.iter()).try_for_each(|key| tx.put(key, &value))?;
                }
                tx.commit().map(Some)
            }
            Self::Early => {
                let keys = lists.keys_to_read(accesses);
                let values = client.transact(|tx| tx.get_all(&keys))?;
                lists.apply(accesses, &values, None, begin(runs))?;
                Ok(None)
            }
            Self::Closure => client.transact(|tx| {
                let run = begin(runs);
                for access in accesses.chunks(1) {
                    let values = tx.get_all(&lists.keys_to_read(access))?;
                    lists.apply(access, &values, Some(tx), run)?;
                    think();
                }
                Ok(None)
            }),
            Self::Snapshot => {
                let (mut view, run) = (client.begin_snapshot()?, begin(runs));
                for access in accesses.chunks(1) {
                    think();
                    let values = view.get_all(&lists.keys_to_read(access))?;
                    lists.apply(access, &values, None, run)?;
                }
                view.commit().map(Some)
            }
            Self::Scan => {
                let mut view = client.begin_snapshot()?;
                scan(lists, &mut view, begin(runs))?;
                view.commit().map(Some)
            }
        }
    }
}

/// The history takes only some of the lists, or it would grow with the square of the run's length.
/// All are held against reads of their keys from the same snapshot.
fn scan(lists: &Lists<'_>, view: &mut Snapshot, run: &mut Run) -> Result<()> {
    let mut listed = HashMap::new();
    for found in view.scan(lists.keys.prefix()) {
        let (key, value) = found?;
        if listed.insert(key, value).is_some() {
            lists.complain("a scan listed a key twice".into());
        }
    }
    let values_of = |keys: &[Vec<u8>]| -> Vec<Option<Value>> {
        keys.iter().map(|key| listed.get(key).cloned()).collect()
    };
    let (mut rng, count) = (rand::rng(), lists.count());
    let mut read = |list| Access::read(list, rng.random());
    let all: Vec<_> = (0..count).map(&mut read).collect();
    let keys = lists.keys_to_read(&all);
    if view.get_all(&keys)? != values_of(&keys) {
        lists.complain("a scan and the reads of the same snapshot disagree".into());
    }

    let stamp = ballast::stamp(&values_of(&lists.keys.ballast));
    let stamp = stamp
        .map_err(|trouble| lists.complain(trouble))
        .ok()
        .flatten();
    let mut chosen: Vec<_> = (count.saturating_sub(2 * LISTS_IN_USE)..count)
        .chain((0..SAMPLED_LISTS).map(|_| rand::random_range(0..count)))
        .chain(stamp.map(|(list, _)| list))
        .collect();
    chosen.sort_unstable();
    chosen.dedup();
    let chosen: Vec<_> = chosen.into_iter().map(read).collect();
    lists.apply(&chosen, &values_of(&lists.keys_to_read(&chosen)), None, run)?;
    if let Some((stamped, element)) = stamp {
        let has_it = |op: &Op| matches!(op, Op::Read { key, list } if *key == stamped && list.contains(&element));
        if !run.ops.iter().any(has_it) {
            lists.complain(format!(
                "a scan saw a large commit without its append({stamped}, {element})"
            ));
        }
    }
    Ok(())
}
