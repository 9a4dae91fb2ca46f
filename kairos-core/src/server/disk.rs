//! What the host of a durable site does besides: replay its journal, and sync its batches.
//!
//! This is the group commit. One batch is out at a time, and the next takes all that the site's
//! replicas have written meanwhile.

use super::Server;
use crate::env::Env;
use crate::journal::{
    Batch, BatchItem, Catalog, Chain, Checkpointing, Fault, Framer, Gathering, Needed, Owner, Pace,
    Replayed, Source, Trouble,
};
use crate::replica::{Replay, Replica};
use crate::wire::{BUFFER_KEEP_BYTES, List, Malformed};

/// A frame's length has 32 bits. Past this, the other replicas' sections wait for the next batch.
const BATCH_FULL_BYTES: usize = 1 << 30;

pub(super) struct GroupCommit {
    catalog: Catalog,
    gathering: Gathering,
    pace: Pace,
    /// When the latest batch went out.
    sent_ns: u64,
    /// Whether this life of the site has a file to add to.
    has_file: bool,
    /// `None` while a batch is out, and otherwise the memory for the next.
    spare: Option<Vec<u8>>,
}

impl GroupCommit {
    /// `None` unless the site is durable.
    pub fn new(env: &Env, replicas: &[Replica]) -> Option<Box<Self>> {
        let shards = replicas.iter().map(|replica| replica.state.id);
        let new = || Self {
            catalog: Catalog::new(shards, env.config.founder),
            gathering: Gathering::default(),
            pace: Pace::default(),
            sent_ns: 0,
            has_file: env.config.founder,
            spare: Some(Vec::new()),
        };
        env.config.durable.then(new).map(Box::new)
    }

    /// Nanoseconds until the next batch should go out, if there is one and the disk is free.
    pub fn idle_ns(&self, env: &Env, replicas: &[Replica]) -> Option<u64> {
        let has_items = |replica: &Replica| !replica.section().items.is_empty();
        (self.spare.is_some() && replicas.iter().any(has_items))
            .then(|| self.gathering.wait_ns(env.now_ns))
    }

    fn take_batch(&mut self, env: &Env, replicas: &mut [Replica]) -> Option<Batch> {
        if self.idle_ns(env, replicas)? > 0 {
            return None;
        }
        let mut bytes = 0;
        let has_room = |replica: &&Replica| {
            let before = bytes;
            bytes += replica.section().items.len();
            before < BATCH_FULL_BYTES
        };
        let count = replicas.iter().take_while(has_room).count();
        let sections = || replicas[..count].iter().map(Replica::section);

        // A checkpoint begins a file so that the older ones can go whole, and its end begins one
        // because that is where the bases are.
        let opens = !self.has_file || sections().any(|s| s.opens || s.completes);
        if opens {
            self.catalog.open_file();
            self.has_file = true;
        }
        for (at, section) in sections().enumerate() {
            (self.catalog).add_section(at, section, replicas[at].checkpointing());
        }
        if env.config.gathers_batches {
            let entries = sections().map(|section| section.entries).sum();
            (self.gathering).handle_sent(env.now_ns, entries, env.stats.validations);
        }
        let allowed_bytes = self.pace.allow(
            sections().map(|section| section.entry_bytes).sum(),
            sections().map(|section| section.record_bytes).sum(),
            &env.config,
        );
        let mut batch = Batch {
            opens: None,
            bytes: self.spare.take()?,
        };
        if opens {
            self.catalog.write_bases(&mut batch);
        }
        for replica in &mut replicas[..count] {
            replica.send_section(env, &mut batch);
        }
        self.sent_ns = env.now_ns;
        self.direct_checkpoints(env, replicas, allowed_bytes);
        Some(batch)
    }

    /// Begins the checkpoint that is due, and shares `allowed_bytes` among those under way.
    fn direct_checkpoints(&mut self, env: &Env, replicas: &mut [Replica], allowed_bytes: usize) {
        let is_running = |replica: &&Replica| replica.checkpointing() == Checkpointing::Running;
        let running = replicas.iter().filter(is_running).count();
        if running == 0 {
            self.pace = Pace::default();
        }
        let describe = |at: usize| {
            let replica = &replicas[at];
            (replica.checkpointing(), replica.state.shard.claimed_bytes())
        };
        let turn = (self.catalog).take_turn(env.config.journal_slack_bytes, describe);
        let share_bytes = if running == 0 {
            0
        } else {
            allowed_bytes.div_ceil(running)
        };
        for (at, replica) in replicas.iter_mut().enumerate() {
            replica.direct_checkpoint(env, turn == Some(at), share_bytes);
        }
    }
}

impl Server {
    /// Rebuilds the replicas, before the first round, from the journal's files, oldest first. The
    /// host must have synced them. A replica that they do not hold catches up from the others, as
    /// one that has lost its memory.
    ///
    /// After an error they all do. The host must first make sure that it never offers these files
    /// again.
    pub fn replay_journal(&mut self, files: &[impl Source]) -> Result<Replayed, Trouble> {
        let outcome = self.replay_files(files);
        if outcome.is_err() {
            self.replicas.iter_mut().for_each(Replica::abandon_replay);
        }
        outcome
    }

    fn replay_files(&mut self, files: &[impl Source]) -> Result<Replayed, Trouble> {
        let owner = Owner::Site(self.env.config.site);
        let mut chain = Chain::open(files, self.env.layout.incarnation(), owner)?;
        // By replica: the place of its base, and how far it has come.
        let start = |replica: &Replica| {
            let base = chain.bases.iter().find(|base| base.0 == replica.state.id);
            base.map(|&(_, file)| (file, Replay::new()))
        };
        let mut replays: Vec<_> = self.replicas.iter().map(start).collect();

        let (mut buffer, mut framer) = (Vec::new(), Framer::default());
        for (reader, file) in chain.readers.iter_mut().zip(chain.first..) {
            let at = |fault| Trouble { file, fault };
            let mut offset = reader.offset;
            while let Some(batch) = reader.next(&mut buffer).map_err(at)? {
                match self.replay_batch(&mut replays, file, batch) {
                    Ok(true) => offset = reader.offset,
                    Ok(false) => return Err(at(Fault::OverCapacity)),
                    Err(Malformed(what)) => return Err(at(Fault::Damaged(offset, what.into()))),
                }
            }
            framer = reader.framer();
        }
        if let Some(&(file, _)) = replays.iter().flatten().find(|(_, r)| !r.is_complete()) {
            let fault = Fault::Damaged(files[file].size(), "its snapshot is cut short".into());
            return Err(Trouble { file, fault });
        }

        let catalog = &mut self.group_commit.as_mut().expect("it is durable").catalog;
        for (file, source) in files.iter().enumerate().skip(chain.first) {
            let is_base = |at: usize| replays[at].as_ref().is_some_and(|&(base, _)| base == file);
            catalog.add_replayed(source.size(), is_base);
        }
        let needed = Needed {
            files: chain.readers.len(),
            is_whole: replays.iter().all(Option::is_some),
        };
        for (replica, replay) in self.replicas.iter_mut().zip(replays) {
            if let Some((_, replay)) = replay {
                self.time.witness(replica.finish_replay(replay));
            }
        }
        Ok(Replayed { framer, needed })
    }

    /// Returns whether there was space.
    fn replay_batch(
        &mut self,
        replays: &mut [Option<(usize, Replay)>],
        file: usize,
        batch: &[u8],
    ) -> Result<bool, Malformed> {
        for item in List::check(batch)?.iter() {
            let BatchItem::Section {
                shard,
                opens,
                items,
            } = item
            else {
                continue;
            };
            let at = (self.replicas).binary_search_by_key(&shard, |replica| replica.state.id);
            let at = at.map_err(|_| Malformed("a section is another site's"))?;
            if let Some((base, replay)) = &mut replays[at]
                && *base <= file
                && !self.replicas[at].replay_section(&mut self.env, replay, opens, items.0)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The next batch to write.
    pub fn poll_batch(&mut self) -> Option<Batch> {
        (self.group_commit.as_mut()?).take_batch(&self.env, &mut self.replicas)
    }

    /// Takes back a batch that is on disk. If one cannot be written, the site must stop.
    pub fn handle_synced(&mut self, Batch { mut bytes, .. }: Batch) {
        let Some(group_commit) = &mut self.group_commit else {
            return;
        };
        bytes.clear();
        bytes.shrink_to(BUFFER_KEEP_BYTES);
        group_commit.spare = Some(bytes);
        (group_commit.pace).handle_synced(self.env.now_ns - group_commit.sent_ns);
        for replica in self.replicas.iter_mut() {
            replica.handle_synced(&mut self.env);
        }
    }
}
