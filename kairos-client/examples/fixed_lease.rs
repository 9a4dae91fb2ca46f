//! A lease policy of your own, and a way to watch it work.
//!
//!     cargo run --release --example fixed_lease -- CLUSTER SECONDS
//!
//! Type a key on each line. The reply is `hit` while the key is under lease, and `miss` when it
//! had to be fetched. A key is cached once it has been read a few times.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use kairos_client::Client;
use kairos_client::lease::{LeaseInputs, LeasePolicy};

#[derive(Debug)]
struct Fixed(Duration);

impl LeasePolicy for Fixed {
    fn lease_ns(&self, _: &LeaseInputs) -> u64 {
        self.0.as_nanos().try_into().unwrap_or(u64::MAX)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, cluster, seconds] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: fixed_lease CLUSTER SECONDS".into());
    };
    let policy = Arc::new(Fixed(Duration::try_from_secs_f64(seconds.parse()?)?));
    let client = Client::builder().lease_policy(policy).connect(cluster)?;
    for key in std::io::stdin().lines() {
        let hits = client.stats().hits;
        client.begin().get(key?)?;
        let hit = client.stats().hits > hits;
        println!("{}", if hit { "hit" } else { "miss" });
    }
    Ok(())
}
