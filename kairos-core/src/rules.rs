//! The rules that look optional and are not. `docs/protocol.md` says what each prevents.
//!
//! Each is marked in the code by a call to `enforced`, which is the constant `true` unless the
//! `sabotage` feature is on. Only tests turn that on, to show that they fail without the rule.

/// A rule on which correctness rests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// 1. A commit timestamp is above everything that the transaction read.
    TimestampAboveReads,
    /// 2. `last_read` only rises.
    LastReadOnlyRises,
    /// 3. A read uses a watermark that was learned before the read was sent.
    WatermarkBeforeRead,
    /// 4. A prepared write whose outcome never arrives counts as written.
    UndecidedCountsAsWritten,
    /// 5. A validator stays under its ceiling, and its successor starts from there.
    CeilingAndFloor,
    /// 6. A validated read-only transaction commits at the present time.
    ReadOnlyCommitsNow,
    /// 7. The clock's error is added to the timestamp, and waited out before answering.
    CommitWait,
    /// 10. An early validation's bound covers a prepared write.
    BoundCoversPrepared,
    /// 11. A transaction commits on an early validation only if it read no later version.
    EarlyAboveVersions,
    /// 12. A validator passes no write at or below what a listing has closed.
    ListingCloses,
    /// 13. Writes that a client was not told of count as writes to every key.
    UnlistedCountsAsWritten,
    /// 14. A shard takes no pin that is dated before a write which it has applied.
    PinPrecedesWrites,
    /// 15. A write that arrives after a later one to its key goes into the history.
    LateWritesReachHistory,
    /// 16. A snapshot reads a key only once no write to it can still be dated at or before then.
    SnapshotWaitsForWrites,
    /// 17. An attempt that is staged at its home has not aborted, though it is below `closed`.
    StagedAtHomeIsUndecided,
    /// 18. A home keeps a commit that its client has not acknowledged, or says that it has forgotten.
    UnclaimedCommitsStay,
    /// 19. A commit is strict only if a majority of the nodes share its clock's reference.
    ClocksShareReference,
    /// A bucket proves a key absent only if the index size that it was written with leads there.
    BucketSpeaksForItsKeys,
    /// An entry is committed only once a majority holds it.
    Quorum,
    /// A backup whose log reaches a snapshot's base keeps its data.
    BackupKeepsCommits,
    /// A promise counts only once the same life of its replica has repeated it.
    PromisesConfirmed,
    /// A client that finds every node restarted trusts nothing that it read before.
    ClientStartsAfresh,
    /// A transaction that keeps losing turns to a snapshot or a reservation.
    LosersEscalate,
    /// A home drops the decisions that nobody will ask about.
    OldDecisionsGo,
}

#[cfg(not(feature = "sabotage"))]
pub(crate) const fn enforced(_: Rule) -> bool {
    true
}

#[cfg(feature = "sabotage")]
thread_local! {
    static REMOVED: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) };
}

#[cfg(feature = "sabotage")]
pub(crate) fn enforced(rule: Rule) -> bool {
    REMOVED.get() != Some(rule)
}

/// Runs `test` on this thread with `rule` switched off.
#[cfg(feature = "sabotage")]
pub fn without<T>(rule: Rule, test: impl FnOnce() -> T) -> T {
    struct Restore(Option<Rule>);
    impl Drop for Restore {
        fn drop(&mut self) {
            REMOVED.set(self.0);
        }
    }
    let _restore = Restore(REMOVED.replace(Some(rule)));
    test()
}
