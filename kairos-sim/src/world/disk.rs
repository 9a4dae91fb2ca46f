//! Disks that take time to sync, and that lose or tear what was not synced when the power fails.

use kairos_core::journal::{Batch, Framer, Needed, Owner, Replayed};
use kairos_core::server::Server;
use kairos_core::types::{SECOND, SiteId};
use rand::Rng;

use super::{Event, World};

const SECTOR_BYTES: usize = 64;
/// No batch takes longer than this for its size, so that a fault's effects end in time.
const WRITE_MAX_NS: u64 = 4 * SECOND;

/// The journal of one site.
#[derive(Default)]
pub(super) struct Disk {
    files: Vec<Vec<u8>>,
    framer: Framer,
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
    fn write(
        &mut self,
        incarnation: u64,
        site: SiteId,
        batch: &Batch,
        mut lands: impl FnMut() -> bool,
    ) {
        if batch.opens.is_some() {
            let header = self.framer.open(incarnation, Owner::Site(site), 0);
            self.files.push(header);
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

    fn sync(&mut self, incarnation: u64, site: SiteId, batch: &Batch) {
        self.write(incarnation, site, batch, || true);
        let (_, seal) = self.framer.seal();
        self.newest().extend(seal);
        if let Some(needed) = batch.opens {
            self.remove_all_but(needed);
        }
    }

    fn remove_all_but(&mut self, needed: Needed) {
        self.files.drain(..self.files.len() - needed.files);
    }
}

fn checkpoints(server: &Server) -> u64 {
    server.logs().map(|log| log.checkpoints()).sum()
}

impl World {
    /// Gives a site's new life its disk: a new one if it is a `founder`, and else what that holds.
    pub(super) fn mount(&mut self, site: SiteId, server: &mut Server, founder: bool) {
        let shards = Vec::from_iter(server.logs().map(|log| log.shard()));
        if shards.is_empty() {
            return;
        }
        let disk = self.disks.entry(site).or_default();
        if founder {
            *disk = Disk::default();
            return disk.sync(self.layout.incarnation(), site, &Batch::birth(&shards));
        }
        match server.replay_journal(&disk.files) {
            Ok(Replayed { framer, needed }) => {
                disk.framer = framer;
                disk.remove_all_but(needed);
            }
            Err(trouble) => {
                let damaged = std::mem::take(disk).damaged;
                self.watch.excuse(site);
                self.trace(format_args!("site {site} finds {trouble:?}"));
                self.count(match damaged {
                    true => "journals_refused",
                    false => "sound_journals_refused",
                });
            }
        }
    }

    pub(super) fn start_sync(&mut self, site: SiteId, boot: u64, batch: Batch) {
        let bytes = batch.bytes.len() as u64;
        self.disks.entry(site).or_default().unsynced = Some(batch);
        let (node, most_ns) = (self.layout.locate(site).0, self.setup.sync_ns);
        if !self.is_up(node) {
            // Another of its workers has found the disk full.
            return self.cut_power(node);
        }
        if self.hardware(node).disk_full {
            self.machines[node].exited = true;
            self.count("exits_for_full_disks");
            self.crash(node);
            return self.close_links(node);
        }
        let delay_ns = self.rng.random_range(most_ns / 8..=most_ns);
        let hardware = *self.hardware(node);
        let write_ns = (hardware.disk_bytes_per_s).map_or(0, |rate| bytes * SECOND / rate);
        let delay_ns = hardware.sync_ns.unwrap_or(delay_ns) + write_ns.min(WRITE_MAX_NS);
        self.schedule(delay_ns, Event::Synced(site, boot));
    }

    /// Makes space on a node's disk, and starts the node again if it exited for the lack.
    pub fn free_disk(&mut self, node: usize) {
        self.hardware(node).disk_full = false;
        if std::mem::take(&mut self.machines[node].exited) {
            self.restart(node);
        }
    }

    /// The size of the batch that a site's disk is writing.
    pub fn unsynced_bytes(&self, site: SiteId) -> usize {
        let batch = (self.disks.get(&site)).and_then(|disk| disk.unsynced.as_ref());
        batch.map_or(0, |batch| batch.bytes.len())
    }

    /// The size of a site's files.
    pub fn disk_bytes(&self, site: SiteId) -> usize {
        let files = self.disks.get(&site).map(|disk| &disk.files);
        files.into_iter().flatten().map(Vec::len).sum()
    }

    pub(super) fn finish_sync(&mut self, site: SiteId) {
        let disk = self.disks.entry(site).or_default();
        if let Some(batch) = disk.unsynced.take() {
            disk.sync(self.layout.incarnation(), site, &batch);
            let completed = self.round(site, |server| {
                let before = checkpoints(server);
                server.handle_synced(batch);
                checkpoints(server) - before
            });
            (0..completed).for_each(|_| self.count("snapshots_written"));
        }
    }

    /// Of each batch that was being written, none, some or all of the sectors reach the disk.
    pub(super) fn cut_power(&mut self, node: usize) {
        for (&site, disk) in &mut self.disks {
            if let Some(batch) = disk
                .unsynced
                .take_if(|_| self.layout.locate(site).0 == node)
            {
                let share = [0.0, 0.0, 0.8, 1.0][self.rng.random_range(0..4)];
                let lands = || self.rng.random_bool(share);
                disk.write(self.layout.incarnation(), site, &batch, lands);
                *self.counts.entry("syncs_interrupted").or_default() += 1;
            }
        }
    }

    /// Flips one bit, anywhere, in each journal of a node that is down.
    pub fn damage_disk(&mut self, node: usize) {
        for (&site, disk) in &mut self.disks {
            if self.layout.locate(site).0 == node && !disk.files.is_empty() {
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
            self.disks.remove(&erased);
            self.watch.excuse(erased);
        }
    }
}
