//! Readers and scans while the index changes its size.

use zerocopy::FromBytes;

use super::*;

/// Puts the keys with these numbers.
fn flood(store: &mut Store, keys: Range<u64>, version: u64) {
    keys.for_each(|key| put(store, &key.to_le_bytes(), Some(b"v"), version));
}

/// Deletes and purges them.
fn drain(store: &mut Store, keys: Range<u64>, version: u64) {
    keys.for_each(|key| put(store, &key.to_le_bytes(), None, version));
    store.purge(Timestamp(version));
}

fn sized(store: &Store, buckets: u32) -> Lookup {
    let mut lookup = lookup(store, None);
    lookup.geometry.buckets = buckets;
    lookup
}

#[test]
fn a_step_changes_the_keys_of_no_bucket_outside_its_group() {
    for buckets in GROUP_MIN..300 {
        let [before, after] = [buckets, buckets + 1].map(|buckets| Geometry { salt: 0, buckets });
        let group = before.next_to_grow();
        let wider = Group {
            buckets: group.buckets + 1,
            ..group
        };
        assert_eq!(wider.offset(group.buckets), buckets as usize * BUCKET_BYTES);
        for hash in (0..2_000).map(|n| KeyHash(scramble(n))) {
            let expected = match before.group(hash).suffix == group.suffix {
                true => wider.offset(wider.place(hash)),
                false => before.bucket_offset(hash),
            };
            assert_eq!(after.bucket_offset(hash), expected);
        }
    }
}

#[test]
fn a_reader_with_any_index_size_is_never_misled() {
    let (mut store, mut rng) = (store(), StdRng::seed_from_u64(3));
    let (mut keys, mut settled, mut asked) = (0, 0, 0);
    for (version, target) in (1..).zip([9_000, 8_000, 300, 5_000, 40, 12_000, 0, 100]) {
        flood(&mut store, keys..target, version);
        drain(&mut store, target..keys, version);
        keys = target;
        for _ in 0..5_000 {
            let key = rng.random_range(0..2 * keys + 1);
            let reader = sized(&store, rng.random_range(0..800));
            let Some(seen) = look(&store, reader, &key.to_le_bytes()) else {
                asked += 1;
                continue;
            };
            assert_eq!(seen.value.is_some(), key < keys);
            settled += 1;
        }
    }
    assert!(settled > asked, "{settled} {asked}");
}

#[test]
fn a_reader_learns_that_the_index_has_shrunk_and_keeps_a_size_that_is_right() {
    let mut store = store();
    flood(&mut store, 0..2_000, 1);
    let mut known = store.geometry();
    drain(&mut store, 1_000..2_000, 2);
    assert!(store.geometry.buckets < known.buckets);
    for key in (0..1_000u64).map(u64::to_le_bytes) {
        let (hash, mut lookup) = (store.hash(&key), sized(&store, known.buckets));
        while let (offset, len) = lookup.target(hash)
            && let Step::Read = lookup.advance(hash, &key, &store.memory[offset..][..len])
        {}
        lookup.correct(&mut known);
    }
    assert_eq!(known, store.geometry());
}

#[test]
fn a_record_never_passes_for_the_bucket_that_it_replaced() {
    let (store, offset) = (store(), BUCKET_BYTES);
    let mut block = store.memory[offset..][..BUCKET_BYTES].to_vec();
    for (kind, passes) in [(Kind::Record, false), (Kind::Bucket, true)] {
        let checksum = store.geometry.checksum(kind, offset, &block[..24]);
        block[..8].copy_from_slice(&checksum.to_le_bytes());
        let bucket = Bucket::ref_from_bytes(&block).unwrap();
        assert_eq!(bucket.is_intact(store.geometry, offset), passes);
    }
}

#[test]
fn the_date_of_a_purged_delete_outlasts_shrinking_and_growing() {
    let mut store = store();
    flood(&mut store, 0..3_000, 1);
    // Each key has a date of its own, so a bucket that took the wrong one would show.
    (0..3_000).for_each(|key| drain(&mut store, key..key + 1, 10 + key));
    assert_eq!(store.geometry.buckets, GROUP_MIN);
    flood(&mut store, 3_000..6_000, 5_000);
    for key in 0..3_000u64 {
        let bytes = key.to_le_bytes();
        assert!(store.version(store.hash(&bytes), &bytes) >= Timestamp(10 + key));
    }
}

#[test]
fn a_staged_hint_follows_its_key_and_leaves_no_trace() {
    let mut store = store();
    let hinted = |store: &Store| {
        let offsets = (0..store.geometry.buckets as usize).map(|at| at * BUCKET_BYTES);
        Vec::from_iter(offsets.filter(|&offset| store.bucket(offset).staged != 0))
    };
    let hash = store.hash(b"staged");
    store.hint_staged(hash, b"staged", true);
    for step in 0..2_000 {
        match step {
            0..1_000 => flood(&mut store, step..step + 1, 1),
            _ => drain(&mut store, step - 1_000..step - 999, 2),
        }
        assert_eq!(hinted(&store), [store.geometry.bucket_offset(hash)]);
    }
    store.hint_staged(hash, b"staged", false);
    flood(&mut store, 0..1_000, 3);
    assert_eq!(hinted(&store), []);
}

#[test]
fn a_scan_lists_each_key_once_while_the_index_grows_and_shrinks() {
    const KEPT: u64 = 500;
    for (mut others, budget_bytes) in [(0, 100), (8_000, 100), (0, 2_000), (8_000, 2_000)] {
        let (mut store, mut rng) = (store(), StdRng::seed_from_u64(4));
        flood(&mut store, 0..KEPT + others, 1);
        let (mut cursor, mut version) = (Some(store.first_cursor()), 1);
        let (mut buffer, mut seen) = (ListBuffer::default(), HashSet::new());
        while let Some(from) = cursor {
            cursor = store.scan(from, budget_bytes, &mut buffer);
            assert!(buffer.len_bytes() < budget_bytes + 32);
            for stored in buffer.list::<Stored>().iter() {
                assert!(seen.insert(stored.write.key().to_vec()));
            }
            let target = rng.random_range(0..4_000) >> rng.random_range(0..12);
            version += 1;
            flood(&mut store, KEPT + others..KEPT + target, version);
            drain(&mut store, KEPT + target..KEPT + others, version);
            others = target;
        }
        assert!((0..KEPT).all(|key| seen.contains(&key.to_le_bytes()[..])));
    }
}
