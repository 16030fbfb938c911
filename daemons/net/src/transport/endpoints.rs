//! Finds the active metadata server, and follows it when it changes.
//!
//! An *attempt* is one call to one server. A *round* is an attempt on each server of the shard in turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tonic::transport::Channel;

use super::grpc::{BadAddress, channel, is_transient};
use super::host::Host;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
/// A server that takes this long may be frozen, and another may have taken its place.
const SHORT_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// The metadata servers of one shard. Clones share their idea of which one is active.
#[derive(Clone)]
pub struct MetaEndpoints {
    shard: Arc<Shard>,
    /// How long each server gets to answer in a call's first rounds.
    first_timeout: Duration,
}

/// A shard's servers, and how the search for the active one stands.
struct Shard {
    /// There is at least one.
    servers: Vec<Server>,
    /// The index of the server to try first.
    active: AtomicUsize,
    /// Rounds that have failed since a server last answered, over all calls. It serves only to thin out the
    /// log.
    failed_rounds: AtomicU64,
}

/// One metadata server.
struct Server {
    address: String,
    channel: Channel,
}

impl MetaEndpoints {
    /// Makes no connection yet. Call it inside the runtime.
    pub fn new(host: &Arc<dyn Host>, addresses: &[String]) -> Result<Self, BadAddress> {
        if addresses.is_empty() {
            return Err(BadAddress::None);
        }
        let mut servers = Vec::new();
        for address in addresses {
            servers.push(Server { address: address.clone(), channel: channel(host, address)? });
        }
        let shard = Shard { servers, active: AtomicUsize::new(0), failed_rounds: AtomicU64::new(0) };
        Ok(Self { shard: Arc::new(shard), first_timeout: ATTEMPT_TIMEOUT })
    }

    /// Has the next call try last the server that answered last. Call it when that one has fallen silent.
    pub fn move_on(&self) {
        let Shard { servers, active, .. } = &*self.shard;
        active.store((active.load(Ordering::Relaxed) + 1) % servers.len(), Ordering::Relaxed);
    }

    /// Shortens each attempt in a call's first rounds. It is for calls that are safe to repeat at any time.
    pub fn impatient(self) -> Self {
        Self { first_timeout: SHORT_ATTEMPT_TIMEOUT, ..self }
    }

    /// Makes a call on each server in turn until one answers or refuses it. After `search_timeout`, and
    /// at least one round, the error is `Unavailable` and says what each server did.
    pub async fn call<T, Call>(
        &self,
        search_timeout: Duration,
        mut call: impl FnMut(Channel) -> Call,
    ) -> Result<T, Status>
    where
        Call: Future<Output = Result<T, Status>>,
    {
        let started = Instant::now();
        let mut attempt_timeout = self.first_timeout;
        loop {
            let first = self.shard.active.load(Ordering::Relaxed);
            let mut failures = Vec::new();
            for index in (first..self.shard.servers.len()).chain(0..first) {
                let Server { address, channel } = &self.shard.servers[index];
                match timeout(attempt_timeout, call(channel.clone())).await {
                    Err(_) => failures.push(format!("{address}: no answer")),
                    Ok(Err(status)) if is_transient(&status) => {
                        failures.push(format!("{address}: {}", root_cause(&status)));
                    }
                    Ok(answer) => {
                        self.shard.record_answer(index, &failures);
                        return answer;
                    }
                }
            }
            self.shard.record_failed_round(&failures);
            if started.elapsed() >= search_timeout {
                let failures = failures.join("; ");
                return Err(Status::unavailable(format!(
                    "no metadata server is active ({failures}); check that a majority of them are running, and that the credential is theirs"
                )));
            }
            // Soon after a failure there may simply be no successor yet.
            if started.elapsed() >= ATTEMPT_TIMEOUT {
                attempt_timeout = ATTEMPT_TIMEOUT;
            }
            sleep(ROUND_PAUSE).await;
        }
    }
}

impl Shard {
    /// Takes a server to be the active one. `passed_over` says what those before it in the round did.
    fn record_answer(&self, index: usize, passed_over: &[String]) {
        self.active.store(index, Ordering::Relaxed);
        let failed_rounds = self.failed_rounds.swap(0, Ordering::Relaxed);
        if failed_rounds > 0 || !passed_over.is_empty() {
            let address = &self.servers[index].address;
            tracing::debug!(address, failed_rounds, ?passed_over, "found the active metadata server");
        }
    }

    /// Logs the 1st, 2nd, 4th, 8th... failed round, so that a long search does not fill the log.
    fn record_failed_round(&self, failures: &[String]) {
        let failed_rounds = self.failed_rounds.fetch_add(1, Ordering::Relaxed) + 1;
        if failed_rounds.is_power_of_two() {
            tracing::debug!(failed_rounds, ?failures, "looking for the active metadata server");
        }
    }
}

fn root_cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
