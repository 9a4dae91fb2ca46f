//! Counts of the protocol's rare branches.
//!
//! A random test says nothing about a branch that it never takes. The simulator adds these counts
//! up over its runs, so that one which no seed reaches shows as a zero.

macro_rules! branches {
    ($($(#[$doc:meta])* $branch:ident = $name:literal,)*) => {
        /// A path that only a fault leads to.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Branch {
            $($(#[$doc])* $branch,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

branches! {
    /// A backup dropped entries that conflict with its primary's.
    LogTruncated = "log_truncated",
    /// A rejection arrived after an acknowledgement of later entries.
    LateRejection = "late_rejection",
    /// A backup turned a snapshot down, since its log had reached the snapshot's base.
    SnapshotDeclined = "snapshot_declined",
    /// A transfer was replaced by another.
    SnapshotRestarted = "snapshot_restarted",
    /// A transfer was given up, since its backup had died or had no capacity.
    SnapshotAbandoned = "snapshot_abandoned",
    /// A rebuilding replica left an append unanswered, since its disk was behind.
    RebuildThrottled = "rebuild_throttled",
    /// A backup that is caught up did the same.
    BackupCongested = "backup_congested",
    /// A transfer went on after its backup had been taken for dead.
    SnapshotResumed = "snapshot_resumed",
    /// A primary began to slow its writers for a rebuild.
    WritersThrottled = "writers_throttled",
    /// A rebuild needed more of the log than may be kept for it.
    PinOutgrown = "pin_outgrown",
    /// A primary asked to be replaced, since its disk had stalled.
    ResignedForHungDisk = "resigned_for_hung_disk",
    /// A primary asked to be replaced, since commits had left its disk far behind.
    ResignedForSlowDisk = "resigned_for_slow_disk",
    /// A store's index gave up buckets.
    IndexShrunk = "index_shrunk",
    /// The registry refused a claim.
    ClaimLost = "claim_lost",
    /// A candidate met a newer log that can lead.
    CandidateYielded = "candidate_yielded",
    /// A claim or an election took too long.
    ElectionTimedOut = "election_timed_out",
    /// A replica promised one candidate in two of its lives.
    PromiseFromNewLife = "promise_from_new_life",
    /// A replica voted with the position of a log that it had given up.
    VoteWhileRebuilding = "vote_while_rebuilding",
    /// A recovering replica learned the epoch though not all the others could tell it.
    RecoveredFromQuorum = "recovered_from_quorum",
    /// News had to wait for the next tick's heartbeat.
    HeartbeatWithheld = "heartbeat_withheld",
    /// A message went by way of a third site.
    MessageRelayed = "message_relayed",
    /// A validator learned that another had the grant.
    ValidatorSuperseded = "validator_superseded",
    /// A grant request was ignored, since the holder was alive.
    GrantKeptForHolder = "grant_kept_for_holder",
    /// A home aborted an attempt because it was asked about it.
    AbortedByInquiry = "aborted_by_inquiry",
    /// A home was asked about a decision that it no longer had.
    DecisionForgotten = "decision_forgotten",
    /// A site told its time as settled, though it had never heard from a majority of the clocks.
    TimeWithoutMajority = "time_without_majority",
    /// A client read a key again, because a validator had forgotten it.
    ReadProvenAgain = "read_proven_again",
    /// An early validation showed a cached value to be doubtful, and it was fetched again.
    HitFetchedAgain = "hit_fetched_again",
    /// An early validation was refused, or not answered in time.
    EarlyValidationLost = "early_validation_lost",
    /// A listing of writes did not begin where the last one ended.
    ListingInterrupted = "listing_interrupted",
    /// Listings of writes made a read fresher.
    ReadProvenByListing = "read_proven_by_listing",
    /// A client took to the cluster's time.
    TimeBorrowed = "time_borrowed",
    /// A client found no site that had been running all along.
    StartedAfresh = "started_afresh",
    /// It then had a decide out, and asked for the outcome.
    OutcomeInquired = "outcome_inquired",
    /// A home answered from the commits that it keeps for clients that have not acknowledged them.
    UnclaimedCommitFound = "unclaimed_commit_found",
    /// A shard refused an attempt, since its transaction table had no room.
    TxnTableCrowded = "txn_table_crowded",
    /// A client staged nothing, or took it back, since the home was not serving.
    HomeNotServing = "home_not_serving",
    /// A home committed an attempt that was dated at or below `closed`.
    CommittedBelowClosed = "committed_below_closed",
    /// A home let an attempt go on, since its client had renewed it.
    SparedByRenewal = "spared_by_renewal",
    /// A client sent pieces again.
    PiecesResent = "pieces_resent",
    /// A validator held a request back until its timestamp was near.
    ValidationDeferred = "validation_deferred",
    /// A client reserved its keys.
    KeysReserved = "keys_reserved",
    /// A write was refused because of an older reservation.
    WriteTurnedAway = "write_turned_away",
    /// A reservation ended without a word from its client.
    ReservationExpired = "reservation_expired",
    /// A transaction that kept conflicting ran on a snapshot.
    RerunOnSnapshot = "rerun_on_snapshot",
    /// A read of one key waited for the write that its early validation had shown.
    LoneReadCaughtUp = "lone_read_caught_up",
    /// A pin came after a later write, and its client chose another timestamp.
    PinLate = "pin_late",
    /// A shard answered a read from its history.
    ReadFromHistory = "read_from_history",
    /// A shard no longer had what a snapshot asked for.
    HistoryLost = "history_lost",
    /// A site heard that two nodes follow different grandmasters.
    GrandmastersDiffer = "grandmasters_differ",
}

/// How often one server or client has taken each rare branch.
#[derive(Clone, Debug)]
pub struct Coverage([u64; NAMES.len()]);

impl Default for Coverage {
    fn default() -> Self {
        Self([0; NAMES.len()])
    }
}

impl Coverage {
    #[cold]
    pub(crate) fn reach(&mut self, branch: Branch) {
        self.0[branch as usize] += 1;
    }

    /// Every branch by name, with its count.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0)
    }
}
