//! Requests to etcd's JSON gateway, on whichever endpoint works.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use kairos_cluster::Control;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, Result};

/// Time for one request. Up to three endpoints share it, so that a hung one leaves the others some.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1500);
const REPLY_MAX_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub(crate) struct Gateway {
    agent: ureq::Agent,
    endpoints: Vec<String>,
    /// The endpoint to try first. It moves on at each failure.
    current: AtomicUsize,
}

impl Gateway {
    pub fn new(endpoints: &[String]) -> Self {
        // Only the endpoints of the cluster file are ever contacted.
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false);
        Self {
            agent: config.build().into(),
            endpoints: endpoints.to_vec(),
            current: AtomicUsize::new(0),
        }
    }

    /// Tries each endpoint once. A request may therefore be carried out more than once.
    pub fn post<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        deadline: Instant,
    ) -> Result<T> {
        let count = self.endpoints.len();
        let share = REQUEST_TIMEOUT / count.clamp(1, 3) as u32;
        let first = self.current.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for index in (first..count).chain(0..first) {
            let endpoint = &self.endpoints[index];
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                failures.push(format!("no time was left for {endpoint}"));
                break;
            }
            match self.post_to(endpoint, method, request, share.min(left)) {
                Ok(reply) => return Ok(reply),
                Err(cause) => failures.push(format!("{endpoint}: {cause}")),
            }
            self.current.store((index + 1) % count, Ordering::Relaxed);
        }
        Err(Error::Unavailable(failures.join("; ")))
    }

    fn post_to<T: DeserializeOwned>(
        &self,
        endpoint: &str,
        method: &str,
        request: &Value,
        timeout: Duration,
    ) -> Result<T, Box<dyn std::error::Error>> {
        let url = format!("http://{}/v3/kv/{method}", Control::etcd_address(endpoint)?);
        let post = self
            .agent
            .post(url)
            .config()
            .timeout_global(Some(timeout))
            .build();
        // A member without a leader then refuses at once, and does not sit on the request.
        let post = post.header("Grpc-Metadata-Hasleader", "true");
        let mut reply = post
            .content_type("application/json")
            .send(request.to_string())?;
        let body = reply
            .body_mut()
            .with_config()
            .limit(REPLY_MAX_BYTES)
            .read_to_vec()?;
        if !reply.status().is_success() {
            let said: String = String::from_utf8_lossy(&body)
                .trim()
                .chars()
                .take(200)
                .collect();
            return Err(format!("HTTP {}, {said:?}", reply.status()).into());
        }
        serde_json::from_slice(&body)
            .map_err(|cause| format!("the reply is not etcd v3's: {cause}").into())
    }
}
