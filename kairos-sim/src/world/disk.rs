//! Disks that take time to sync, and that lose or tear what was not synced when the power fails.

use kairos_core::journal::{Batch, Framer};
use kairos_core::server::Server;
use kairos_core::types::{ShardId, SiteId};
use rand::Rng;

use super::{Event, World};

const SECTOR_BYTES: usize = 64;

/// The journal of one replica.
#[derive(Default)]
pub(super) struct Disk {
    /// From the base on, if there is one.
    files: Vec<Vec<u8>>,
    has_base: bool,
    framer: Framer,
    /// Whether this life of the node has a file open.
    open: bool,
    unsynced: Option<Batch>,
    /// Whether a bit of its files has been flipped.
    damaged: bool,
}

impl Disk {
    /// What a backup holds of it.
    pub fn copy(&self) -> Self {
        Self {
            files: self.files.clone(),
            unsynced: None,
            ..*self
        }
    }

    /// Writes the sectors of a batch that `lands` picks. The others keep what they held.
    fn write(&mut self, incarnation: u64, batch: &Batch, mut lands: impl FnMut() -> bool) {
        if batch.opens || !self.open {
            self.files
                .push(self.framer.open(incarnation, batch.shard, 0));
            self.open = true;
        }
        let (offset, frame) = self.framer.frame(&batch.bytes);
        let (bytes, file) = ([&frame[..], &batch.bytes].concat(), self.newest());
        file.resize(offset as usize + bytes.len(), 0);
        let sectors = file[offset as usize..].chunks_mut(SECTOR_BYTES);
        for (sector, new) in sectors.zip(bytes.chunks(SECTOR_BYTES)) {
            if lands() {
                sector.copy_from_slice(new);
            }
        }
    }

    fn newest(&mut self) -> &mut Vec<u8> {
        self.files.last_mut().expect("a file is open")
    }

    fn sync(&mut self, incarnation: u64, batch: &Batch) {
        self.write(incarnation, batch, || true);
        let (_, seal) = self.framer.seal();
        self.newest().extend(seal);
        if batch.completes {
            self.files.drain(..self.files.len() - 1);
            self.has_base = true;
        }
    }
}

impl World {
    /// Gives a site's new life its disks: new ones if it is a `founder`, and else what they hold.
    pub(super) fn mount(&mut self, site: SiteId, server: &mut Server, founder: bool) {
        let layout = &self.layout;
        let shards = layout
            .shards()
            .filter(|&s| layout.replicas(s).contains(&site));
        for shard in Vec::from_iter(shards) {
            let disk = self.disks.entry((site, shard)).or_default();
            disk.open = false;
            if founder {
                *disk = Disk::default();
                disk.sync(self.layout.incarnation(), &Batch::birth(shard));
            } else if disk.has_base {
                match server.replay_journal(shard, &disk.files) {
                    Ok(framer) => disk.framer = framer,
                    Err(trouble) => {
                        let damaged = std::mem::take(disk).damaged;
                        self.watch.excuse(site, Some(shard));
                        self.trace(format_args!("site {site} finds {trouble:?}"));
                        self.count(match damaged {
                            true => "journals_refused",
                            false => "sound_journals_refused",
                        });
                    }
                }
            }
        }
    }

    pub(super) fn start_sync(&mut self, site: SiteId, boot: u64, batch: Batch) {
        let (shard, most_ns) = (batch.shard, self.setup.sync_ns);
        self.disks.entry((site, shard)).or_default().unsynced = Some(batch);
        let node = self.layout.locate(site).0;
        if !self.is_up(node) {
            // Another of this round's batches has found the disk full.
            return self.cut_power(node);
        }
        if self.hardware(node).disk_full {
            self.machines[node].exited = true;
            self.count("exits_for_full_disks");
            self.crash(node);
            return self.close_links(node);
        }
        let delay_ns = self.rng.random_range(most_ns / 8..=most_ns);
        let fixed_ns = self.hardware(node).sync_ns;
        self.schedule(
            fixed_ns.unwrap_or(delay_ns),
            Event::Synced(site, boot, shard),
        );
    }

    /// Makes space on a node's disk, and starts the node again if it exited for the lack.
    pub fn free_disk(&mut self, node: usize) {
        self.hardware(node).disk_full = false;
        if std::mem::take(&mut self.machines[node].exited) {
            self.restart(node);
        }
    }

    /// The size of the batch that a replica's disk is writing.
    pub fn unsynced_bytes(&self, site: SiteId, shard: ShardId) -> usize {
        let batch = (self.disks.get(&(site, shard))).and_then(|disk| disk.unsynced.as_ref());
        batch.map_or(0, |batch| batch.bytes.len())
    }

    pub(super) fn finish_sync(&mut self, site: SiteId, shard: ShardId) {
        let disk = self.disks.entry((site, shard)).or_default();
        if let Some(batch) = disk.unsynced.take() {
            disk.sync(self.layout.incarnation(), &batch);
            if batch.completes {
                self.count("snapshots_written");
            }
            self.round(site, |server| server.handle_synced(batch));
        }
    }

    /// Of each batch that was being written, none, some or all of the sectors reach the disk.
    pub(super) fn cut_power(&mut self, node: usize) {
        for (&(site, _), disk) in &mut self.disks {
            if let Some(batch) = disk
                .unsynced
                .take_if(|_| self.layout.locate(site).0 == node)
            {
                let share = [0.0, 0.0, 0.8, 1.0][self.rng.random_range(0..4)];
                let lands = || self.rng.random_bool(share);
                disk.write(self.layout.incarnation(), &batch, lands);
                *self.counts.entry("syncs_interrupted").or_default() += 1;
            }
        }
    }

    /// Flips one bit, anywhere, in each journal of a node that is down.
    pub fn damage_disk(&mut self, node: usize) {
        for (&(site, _), disk) in &mut self.disks {
            if self.layout.locate(site).0 == node && disk.has_base {
                let file = self.rng.random_range(0..disk.files.len());
                let bytes = &mut disk.files[file];
                // The start and the end of a file are small, and have rules of their own.
                let (len, edge) = (bytes.len(), bytes.len().min(200));
                let at = match self.rng.random_range(0..3) {
                    0 => self.rng.random_range(0..edge),
                    1 => self.rng.random_range(len - edge..len),
                    _ => self.rng.random_range(0..len),
                };
                bytes[at] ^= 1 << self.rng.random_range(0..8);
                disk.damaged = true;
                *self.counts.entry("journals_damaged").or_default() += 1;
            }
        }
    }

    /// Empties the disk of a node that is down.
    pub fn erase_disk(&mut self, node: usize) {
        for erased in self.sites_of(node) {
            self.disks.retain(|&(site, _), _| site != erased);
            self.watch.excuse(erased, None);
        }
    }
}
