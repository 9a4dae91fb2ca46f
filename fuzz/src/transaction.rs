//! A transaction that is run until it commits or fails, as an application would run it.

use kairos_core::client::{Bookmark, Coordinator, Failure, Handle, Mode};

/// The step that a transaction is in.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// Readying a run: pinning, pausing or waiting for its turn.
    Starting,
    Reading,
    Listing,
    /// Committing, or asking how that ended.
    Ending,
}

pub struct Transaction {
    handle: Handle,
    mode: Mode,
    reads: u8,
    writes: u8,
    value: Vec<u8>,
    step: Step,
}

impl Transaction {
    pub fn begin(client: &mut Coordinator, reads: u8, writes: u8, value: &[u8]) -> Self {
        let is_snapshot = writes == 0 && !value.is_empty();
        let mode = if is_snapshot {
            Mode::Snapshot
        } else {
            Mode::Early
        };
        let mut txn = Self {
            handle: client.begin(mode),
            mode,
            reads,
            writes,
            value: value.into(),
            step: Step::Starting,
        };
        match is_snapshot {
            true => client.pin(txn.handle),
            false => txn.run(client),
        }
        txn
    }

    fn run(&mut self, client: &mut Coordinator) {
        let keys = |set: u8| (0..8).filter(move |key| set >> key & 1 == 1);
        let reads = keys(self.reads).map(|key| [key]);
        client.read(self.handle, reads).expect("within the limits");
        self.step = Step::Reading;
    }

    fn commit(&mut self, client: &mut Coordinator) {
        let value = (!self.value.is_empty()).then_some(&self.value[..]);
        for key in (0..8).filter(|key| self.writes >> key & 1 == 1) {
            (client.write(self.handle, &[key], value)).expect("within the limits");
        }
        client.commit(self.handle);
        self.step = Step::Ending;
    }

    fn end(&self, client: &mut Coordinator, has_committed: bool) -> bool {
        client.end(self.handle);
        has_committed
    }

    /// Starts the next step if the last has ended. At the end, returns whether it has committed.
    pub fn advance(&mut self, client: &mut Coordinator) -> Option<bool> {
        let (handle, result) = (self.handle, client.poll(self.handle)?);
        let next_page = match self.step {
            Step::Reading if self.mode == Mode::Snapshot => Some(Bookmark::default()),
            Step::Listing => client.page(handle).1,
            _ => None,
        };
        match (self.step, result, next_page) {
            (_, Err(Failure::Conflict), _) => {
                client.rerun(handle);
                self.step = Step::Starting;
            }
            (_, Err(_), _) => match client.receipt(handle) {
                Some(receipt) => client.inquire(handle, receipt),
                None => return Some(self.end(client, false)),
            },
            (Step::Ending, ..) => return Some(self.end(client, true)),
            (Step::Starting, ..) => self.run(client),
            (_, _, Some(from)) => {
                client.scan(handle, b"", true, from);
                self.step = Step::Listing;
            }
            _ => self.commit(client),
        }
        None
    }
}
