//! The leader's side of comparing a shard's replicas, when asked and on a schedule.
//!
//! These are steps 1 and 2 of those in `replicated/comparison`, which also defines a *digest* and a *verdict*.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::levels::COMPARING_REPLICAS;
use cpfs_net::runtime::monitor::counters;
use cpfs_proto::command::Kind;
use cpfs_proto::{Agreement, Finding, Progress, Time, Verdict};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use prometheus::IntCounterVec;
use tokio::time::{Instant, sleep, timeout_at};

use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::raft::{enlist, replica_of};
use crate::replicated::state::DEFAULT_COMPARE_INTERVAL_SECONDS;
use crate::replicated::store::keys;

const POLL: Duration = Duration::from_secs(1);
/// The least time between scheduled comparisons, unless the interval is less. A new leader also waits this long
/// for replicas that are down.
const RETRY_PAUSE: Duration = Duration::from_secs(60);
/// A replica whose disk hangs must not hold up the rest. Each gets this long, and some multiple of the time
/// that the quickest took to read its rows.
const LEAST_TIMEOUT: Duration = Duration::from_secs(30);
const DIGEST_TIMEOUT_FACTOR: u32 = 4;
const REPLACEMENT_TIMEOUT_FACTOR: u32 = 20;

pub static DISAGREEMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("cpfs_meta_disagreements_total", "Comparisons in which the replicas differed.", &[])
});

/// The answers to one `compare` command. Each replica is in either `answers` or `missing`.
struct Digests {
    /// The command's place in the log.
    index: u64,
    /// The digests, by node.
    answers: BTreeMap<u64, Bytes>,
    /// The time that the first to read all its rows took.
    quickest: Option<Duration>,
    /// Why each other replica gave none, by replica.
    missing: BTreeMap<usize, String>,
}

impl Digests {
    /// The digest that more than half of all the replicas have.
    fn of_majority(&self) -> Option<&Bytes> {
        let replicas = self.answers.len() + self.missing.len();
        let holders = |digest: &Bytes| self.answers.values().filter(|other| *other == digest).count();
        self.answers.values().find(|digest| 2 * holders(digest) > replicas)
    }

    fn are_all_equal(&self) -> bool {
        self.answers.values().min() == self.answers.values().max()
    }
}

/// Compares this shard's replicas, and has those that differ from the majority replaced.
///
/// `report` gets the findings and notes. If this server differs, its term ends straight after that.
pub async fn compare(context: &LeaderContext, report: impl AsyncFnOnce(Progress)) -> Result<(), Failure> {
    let peers = context.peers();
    if peers.addresses.len() == 1 {
        return Ok(());
    }
    let digests = collect_digests(context).await?;
    let mut progress = Progress::default();
    for (replica, reason) in &digests.missing {
        let name = peers.name_of(*replica);
        progress.notes.push(format!("{name} was not compared with the other replicas: {reason}"));
    }
    if !digests.are_all_equal() {
        DISAGREEMENTS.with_label_values::<&str>(&[]).inc();
    }

    let mut own_verdict = None;
    match digests.of_majority() {
        Some(_) if digests.are_all_equal() => {
            let nodes = digests.answers.keys().copied().collect();
            context.propose(Kind::Agreed(Agreement { seconds: Time::now().seconds, nodes })).await?;
            context.with_coordinator(|coordinator| coordinator.set_disagreement(None))?;
        }
        Some(sound) => {
            if digests.answers.get(&peers.node).is_some_and(|own| own != sound) {
                own_verdict = Some(verdict(&digests, sound));
            }
            progress.findings = replace_minority(context, &digests, sound, own_verdict.is_none()).await;
            context.with_coordinator(|coordinator| coordinator.set_disagreement(None))?;
        }
        // Too few answered for it to count, and the notes say why.
        None if digests.are_all_equal() => {}
        None => {
            let problem = describe_disagreement(context, &digests);
            tracing::error!("{problem}");
            context.with_coordinator(|coordinator| coordinator.set_disagreement(Some(problem.clone())))?;
            progress.findings.push(Finding { problem, ..Finding::default() });
        }
    }
    report(progress).await;
    if let Some(verdict) = own_verdict {
        context.active().replica().accept_verdict(verdict);
    }
    Ok(())
}

/// This node, and the voters that follow it.
fn following_nodes(context: &LeaderContext) -> Result<Vec<u64>, Failure> {
    let mut nodes = enlist::standbys(&context.active().raft()?, context.peers());
    nodes.push(context.peers().node);
    Ok(nodes)
}

async fn collect_digests(context: &LeaderContext) -> Result<Digests, Failure> {
    let peers = context.peers();
    let index = context.propose(Kind::Compare(true)).await?.subject;
    let began = Instant::now();
    let nodes = following_nodes(context)?;

    let mut missing = BTreeMap::new();
    for replica in 0..peers.addresses.len() {
        let is_asked = nodes.iter().any(|node| replica_of(*node) == replica);
        let reason = if is_asked { "it did not answer in time" } else { "it is down" };
        missing.insert(replica, reason.to_owned());
    }
    let ask = |node: u64| async move {
        let digest = if node == peers.node {
            context.active().replica().digest_at(index).await
        } else {
            peers.fetch_digest(node, index).await
        };
        (node, digest)
    };
    let mut asking: FuturesUnordered<_> = nodes.into_iter().map(ask).collect();
    let mut digests = Digests { index, answers: BTreeMap::new(), quickest: None, missing };
    loop {
        let next = match digests.quickest {
            None => asking.next().await,
            Some(quickest) => {
                let deadline = began + LEAST_TIMEOUT + DIGEST_TIMEOUT_FACTOR * quickest;
                timeout_at(deadline, asking.next()).await.unwrap_or(None)
            }
        };
        match next {
            None => return Ok(digests),
            Some((node, Ok(digest))) => {
                digests.quickest.get_or_insert(began.elapsed());
                digests.answers.insert(node, digest);
                digests.missing.remove(&replica_of(node));
            }
            // A damaged store gets a digest that differs from every other, since no SHA-256 is this short.
            Some((node, Err(failure))) if failure.is_damage() => {
                tracing::error!("{}: {failure}", peers.name_of(replica_of(node)));
                digests.answers.insert(node, Bytes::copy_from_slice(&node.to_le_bytes()));
                digests.missing.remove(&replica_of(node));
            }
            Some((node, Err(failure))) => {
                digests.missing.insert(replica_of(node), failure.to_string());
            }
        }
    }
}

fn verdict(digests: &Digests, sound: &Bytes) -> Verdict {
    let agreeing = digests.answers.iter().filter(|(_, digest)| *digest == sound);
    Verdict {
        index: digests.index,
        sound_replicas: agreeing.map(|(node, _)| replica_of(*node) as u32).collect(),
    }
}

/// Tells each other replica that differs, and returns a finding for every one that does.
///
/// A leader that differs itself must not go on serving, so it does not wait for them.
async fn replace_minority(
    context: &LeaderContext,
    digests: &Digests,
    sound: &Bytes,
    may_wait: bool,
) -> Vec<Finding> {
    let peers = context.peers();
    let deadline =
        Instant::now() + LEAST_TIMEOUT + REPLACEMENT_TIMEOUT_FACTOR * digests.quickest.unwrap_or_default();
    let mut differing = Vec::new();
    for (&node, _) in digests.answers.iter().filter(|(_, digest)| *digest != sound) {
        tracing::error!(digests.index, "{} differs from the majority", peers.name_of(replica_of(node)));
        let peers = peers.clone();
        let verdict = verdict(digests, sound);
        let telling = if node == peers.node {
            None
        } else {
            let tell = async move {
                matches!(timeout_at(deadline, peers.tell_verdict(node, verdict)).await, Ok(Ok(())))
            };
            Some(tokio::spawn(tell))
        };
        differing.push((node, telling));
    }

    let mut findings = Vec::new();
    for (node, telling) in differing {
        let repaired = match telling {
            Some(telling) if may_wait => telling.await.unwrap_or(false),
            _ => false,
        };
        let name = peers.name_of(replica_of(node));
        let outlook = if repaired { "" } else { ", and is to be replaced from them" };
        let problem =
            format!("{name} differs from the other replicas at log index {}{outlook}", digests.index);
        findings.push(Finding { problem, repaired, ..Finding::default() });
    }
    findings
}

fn describe_disagreement(context: &LeaderContext, digests: &Digests) -> String {
    let mut names: Vec<_> =
        digests.answers.keys().map(|node| context.peers().name_of(replica_of(*node))).collect();
    names.sort();
    let remedy =
        if digests.missing.is_empty() { "restore a backup" } else { "bring back the shard's other replicas" };
    format!("{} differ at log index {}, and no majority agrees; {remedy}", names.join(", "), digests.index)
}

/// Runs for the whole term.
pub async fn compare_on_schedule(context: LeaderContext) {
    if context.peers().addresses.len() == 1 {
        return;
    }
    let began = Instant::now();
    loop {
        sleep(POLL).await;
        if let Err(failure) = compare_if_due(&context, began).await {
            tracing::warn!("the replicas could not be compared: {failure}");
        }
    }
}

async fn compare_if_due(context: &LeaderContext, term_began: Instant) -> Result<(), Failure> {
    let interval = context.rows().cluster()?.compare_interval_seconds;
    let interval = interval.unwrap_or(DEFAULT_COMPARE_INTERVAL_SECONDS);
    let level = context.rows().level()?;
    if interval == 0 || level < COMPARING_REPLICAS.level {
        return Ok(());
    }
    let nodes = following_nodes(context)?;
    // A replica that was away may have been found to differ, and never have stored its verdict.
    let is_current = |agreed: Agreement| {
        agreed.seconds.abs_diff(Time::now().seconds) < interval
            && nodes.iter().all(|node| agreed.nodes.contains(node))
    };
    if context.rows().get(&keys::agreed())?.is_some_and(is_current) {
        return Ok(());
    }
    if nodes.len() < context.peers().addresses.len() && term_began.elapsed() < RETRY_PAUSE {
        return Ok(());
    }
    let compared = compare(context, async |progress: Progress| {
        for note in progress.notes {
            tracing::warn!("{note}");
        }
    })
    .await;
    sleep(RETRY_PAUSE.min(Duration::from_secs(interval))).await;
    compared
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each replica's digest, or `-` if it gave none.
    fn majority_of(letters: &str) -> Option<char> {
        let mut digests =
            Digests { index: 1, answers: BTreeMap::new(), quickest: None, missing: BTreeMap::new() };
        for (replica, letter) in letters.bytes().enumerate() {
            match letter {
                b'-' => drop(digests.missing.insert(replica, String::new())),
                _ => drop(digests.answers.insert(replica as u64, vec![letter].into())),
            }
        }
        digests.of_majority().map(|digest| digest[0].into())
    }

    #[test]
    fn a_majority_is_of_all_the_replicas_and_not_of_those_that_answered() {
        assert_eq!(["aab", "baa", "a-a", "babaa"].map(majority_of), [Some('a'); 4]);
        assert_eq!(["abc", "ab-", "a--", "aab--", "aabb-"].map(majority_of), [None; 5]);
    }
}
