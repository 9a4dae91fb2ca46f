//! What one transaction sets out to do, and doing it on a coordinator.

use kairos_core::client::{Coordinator, Handle};
use rand::Rng;
use rand::rngs::SmallRng;

use super::extra_keys::{TIDE_KEY_BYTES, tide_key};
use super::observation::Observation;
use super::registers::{self, RegisterOp, Seen, WIDE};
use super::shape::{Shape, pick};
use crate::history::{Op, lists};

#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Reads a list, perhaps from its mirror.
    Read {
        list: u64,
        mirror: bool,
    },
    Append {
        list: u64,
    },
    Get {
        register: usize,
    },
    Put {
        register: usize,
    },
    Delete {
        register: usize,
    },
}

impl Access {
    /// No two accesses of one transaction have the same.
    fn target(self) -> (bool, u64) {
        match self {
            Self::Read { list, .. } | Self::Append { list } => (true, list),
            Self::Get { register } | Self::Put { register } | Self::Delete { register } => {
                (false, register as u64)
            }
        }
    }

    /// The keys that it reads.
    pub fn keys_to_read(self) -> Vec<Vec<u8>> {
        let of_list = |list, mirror| lists::keys_to_read(list, mirror).into_iter().map(Vec::from);
        match self {
            Self::Read { list, mirror } => of_list(list, mirror).collect(),
            Self::Append { list } => of_list(list, false).collect(),
            Self::Get { register } => registers::keys(register).map(Vec::from).collect(),
            Self::Put { .. } | Self::Delete { .. } => Vec::new(),
        }
    }
}

/// A few accesses to the lists from `first_list` on, and to the registers.
pub(super) fn random(shape: &Shape, rng: &mut SmallRng, first_list: u64) -> Vec<Access> {
    let mix = shape.mix;
    let writes = !rng.random_bool(mix.read_only);
    let count = match rng.random_bool(mix.large) {
        true => 2 * shape.lists,
        false => rng.random_range(1..=3),
    };
    let mut accesses: Vec<Access> = Vec::new();
    for nth in 0..count {
        let is_write = writes && (nth == 0 || rng.random());
        let list = rng.random_range(first_list..first_list + shape.lists);
        let register = match count > 3 && nth == 0 {
            true => WIDE,
            false => rng.random_range(0..WIDE),
        };
        let access = match (register == WIDE || rng.random_bool(mix.blind), is_write) {
            (true, true) if rng.random_bool(0.2) => Access::Delete { register },
            (true, true) => Access::Put { register },
            (true, false) => Access::Get { register },
            (false, true) => Access::Append { list },
            (false, false) => Access::Read {
                list,
                mirror: rng.random(),
            },
        };
        if accesses
            .iter()
            .all(|other| other.target() != access.target())
        {
            accesses.push(access);
        }
    }
    accesses
}

/// A read of one key. `plain_list` is a multiple of four, which is kept in one.
pub(super) fn lone_read(rng: &mut SmallRng, plain_list: u64) -> Access {
    let (list, mirror) = (plain_list, false);
    pick(
        rng,
        &[Access::Read { list, mirror }, Access::Get { register: 0 }],
    )
}

/// What a snapshot reads. It may come back to a key.
pub(super) fn reads(shape: &Shape, rng: &mut SmallRng, first_list: u64) -> Vec<Access> {
    let read = |_| match rng.random_bool(shape.mix.blind) {
        _ if rng.random_bool(shape.mix.large) => Access::Get { register: WIDE },
        true => Access::Get {
            register: rng.random_range(0..WIDE),
        },
        false => Access::Read {
            list: rng.random_range(first_list..first_list + shape.lists),
            mirror: rng.random(),
        },
    };
    (0..6).map(read).collect()
}

/// What a scan asks for: every key, a list's, a register's, or a hundred of the tide's.
pub(super) fn prefix(shape: &Shape, rng: &mut SmallRng, first_list: u64) -> Vec<u8> {
    let list = rng.random_range(first_list..first_list + shape.lists);
    match rng.random_range(0..6) {
        0 => list.to_le_bytes().to_vec(),
        1 => vec![rng.random_range(0..=WIDE) as u8],
        2 => tide_key(0)[..TIDE_KEY_BYTES - 2].to_vec(),
        _ => Vec::new(),
    }
}

/// Reads every key that the run can have written.
pub(super) fn audit(shape: &Shape, first_list: u64) -> Vec<Access> {
    let both = |list| [false, true].map(|mirror| Access::Read { list, mirror });
    let registers = (0..WIDE).chain((shape.mix.large > 0.0).then_some(WIDE));
    let lists = (0..first_list + shape.lists).flat_map(both);
    (lists.chain(registers.map(|register| Access::Get { register }))).collect()
}

/// What a transaction's reads have shown that no committed one may see.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    /// Keys that are written together, and differ.
    Inconsistent,
    /// Not even a doomed transaction may see this.
    Torn,
}

/// Notes what has been fetched, and buffers the writes, each with the next of `numbers`.
pub(super) fn perform(
    access: Access,
    (client, txn): (&mut Coordinator, Handle),
    large_values: bool,
    numbers: &mut u64,
    observation: &mut Observation,
) -> Option<Flaw> {
    *numbers += 1;
    let number = *numbers;
    let (key, mirror) = match access {
        Access::Read { list, mirror } => (list, mirror),
        Access::Append { list } => (list, false),
        Access::Get { register } => {
            match registers::read(register, |key| client.value(txn, key).map(|v| &v[..])) {
                Seen::Value(value) => observation.registers.push(RegisterOp::Get(register, value)),
                Seen::Mixed => return Some(Flaw::Inconsistent),
                Seen::Torn => return Some(Flaw::Torn),
            }
            return None;
        }
        Access::Put { register } | Access::Delete { register } => {
            let value = matches!(access, Access::Put { .. }).then_some(number);
            let bytes = value.map(|value| registers::encode(register, value));
            for key in registers::keys(register) {
                (client.write(txn, &key, bytes.as_deref())).expect("within the limits");
            }
            observation.registers.push(RegisterOp::Put(register, value));
            return None;
        }
    };
    let value = |key: &lists::Key| client.value(txn, key).map(|v| &v[..]);
    let Some(mut seen) = lists::read(key, mirror, large_values, value) else {
        return Some(Flaw::Torn);
    };
    let (ops, list) = (&mut observation.txn.ops, seen.elements.clone());
    ops.push(Op::Read { key, list });
    if let Access::Append { .. } = access {
        seen.elements.push(number);
        lists::write(key, &seen.elements, large_values, |key, value| {
            client.write(txn, key, value).expect("within the limits");
        });
        let element = number;
        ops.push(Op::Append { key, element });
    }
    seen.misplaced.then_some(Flaw::Inconsistent)
}
