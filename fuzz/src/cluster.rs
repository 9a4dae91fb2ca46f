//! Sequences of messages into real servers and a real client.
//!
//! Random bytes seldom name a live epoch or transaction. So the input is a script that runs a
//! cluster, and edits, repeats, drops and forges the messages in flight. Such lies may break any
//! guarantee, and so only panics, hangs and runaway memory count.

use crate::Target;
use crate::input::Input;
use crate::network::{Message, Network, SITES, Settings};

/// An input is accepted if a transaction commits, and every one that began has.
pub const TARGET: Target = Target {
    run: |bytes| {
        let (network, begun) = play(bytes);
        begun > 0 && network.commits == begun
    },
    seeds,
};

/// Keeps each input quick.
const STEPS_MAX: usize = 64;

const RUN: u8 = 0;
const TICK: u8 = 1;
const BEGIN: u8 = 2;
const CUT_OFF: u8 = 3;
const RESTART: u8 = 4;
const FORGE: u8 = 5;
const DELIVER: u8 = 6;
const DROP: u8 = 7;
const REPEAT: u8 = 8;
const EDIT: u8 = 9;
const WIDEN: u8 = 10;
const SATURATE: u8 = 11;
const STEP_KINDS: u8 = 12;

/// Returns the cluster as the script leaves it, and the number of transactions begun.
pub(crate) fn play(script: &[u8]) -> (Network, usize) {
    let mut input = Input(script);
    let choices = input.byte();
    let mut network = Network::new(Settings {
        durable: choices & 1 == 1,
        validators: u16::from(choices & 2),
    });
    let mut begun = 0;
    for _ in 0..STEPS_MAX {
        if input.is_empty() {
            break;
        }
        let (step, operand) = (input.byte() % STEP_KINDS, input.byte());
        match step {
            RUN => network.run(operand % 32),
            TICK => (0..=operand % 16).for_each(|_| network.tick()),
            BEGIN => {
                network.begin(operand, input.byte(), &vec![7; input.byte().into()]);
                begun += 1;
            }
            CUT_OFF => network.cut_off = (operand < 128).then_some(operand % SITES),
            RESTART => network.restart(operand % SITES),
            FORGE => network.deliver(Message::between(operand >> 4, operand, input.chunk())),
            _ => meddle(&mut network, step, operand.into(), &mut input),
        }
    }
    // A lie may wait in a log until a timer or a commit comes to it.
    network.run(3);
    (network, begun)
}

fn meddle(network: &mut Network, step: u8, which: usize, input: &mut Input<'_>) {
    let which = which % network.in_flight.len().max(1);
    let Some(mut message) = network.in_flight.remove(which) else {
        return;
    };
    let len = message.bytes.len();
    match step {
        DROP => return,
        REPEAT => network.in_flight.push_back(message.clone()),
        EDIT => {
            let (start, lengths) = (usize::from(input.byte()) % len, usize::from(input.byte()));
            let replaced = start..len.min(start + (lengths >> 4));
            (message.bytes).splice(replaced, input.take(lengths & 15).iter().copied());
        }
        // Puts a number near the top of its range in place of a varint, to find overflows.
        WIDEN => {
            let (start, choice) = (usize::from(input.byte()) % len, input.byte());
            let last = message.bytes[start..].iter().position(|&byte| byte < 0x80);
            let tails: [&[u8]; 3] = [
                &[0xFF, 0x03],
                &[0xFF, 0xFF, 0xFF, 0x0F],
                &[0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x01],
            ];
            let number = [&[0xFF - (choice & 3)], tails[usize::from(choice >> 2) % 3]].concat();
            (message.bytes).splice(start..=start + last.unwrap_or(0), number);
        }
        // The same for a number of eight bytes, such as a timestamp.
        SATURATE => {
            let start = usize::from(input.byte()) % len;
            message.bytes[start..len.min(start + 8)].fill(0xFF);
        }
        _ => {}
    }
    network.deliver(message);
}

/// Scripts with no lies in them: commits, a failover, a site that needs a rebuild, a snapshot
/// beside a slow commit, and rivals that come to reserve their keys.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let commit: &[u8] = &[BEGIN, 0x0F, 0xFF, 20, DELIVER, 0, TICK, 0, RUN, 8];
    let delete: &[u8] = &[BEGIN, 0xFF, 0x33, 0, RUN, 8];
    let failover: &[u8] = &[CUT_OFF, 0, RUN, 31, RUN, 31];
    let heal: &[u8] = &[CUT_OFF, 128, RUN, 16];
    let restart: &[u8] = &[RESTART, 2, RUN, 31];
    let snapshot: &[u8] = &[BEGIN, 0xFF, 0, 1, RUN, 1];
    let slow: &[u8] = &[BEGIN, 0, 0xFF, 100, RUN, 16];
    let rival: &[u8] = &[BEGIN, 1, 1, 1];
    let crawl = [DELIVER, 0, DELIVER, 0, DELIVER, 0, DELIVER, 0, TICK, 0].repeat(10);
    let stories = [
        [commit, delete].concat(),
        [commit, failover, commit, heal, delete].concat(),
        [commit, commit, restart, delete].concat(),
        [commit, snapshot, slow].concat(),
        [&rival.repeat(8), &crawl, &[RUN, 31][..]].concat(),
    ];
    (0..4)
        .flat_map(|choices| stories.iter().map(move |story| (choices, story)))
        .map(|(choices, story)| [&[choices, RUN, 4][..], story].concat())
        .collect()
}
