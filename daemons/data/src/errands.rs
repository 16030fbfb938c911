//! Asking the siblings for what the server needs. An errand lasts no longer than its epoch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{GroupId, InodeNumber, Role, bands};
use cpfs_net::{Answer, DataLinks, Host};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Delta, Deltas, GroupRoute, Inventory, Peek, Reconstruct, Roster, Survey};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;

use crate::refusal::{Need, Runs};
use crate::server::{Help, Request, merged_states};
use crate::shared::{Shared, Stopped};
use crate::sum::{Sum, Watch};

const REPAIR_TRIES: u32 = 2;
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);
pub const SPANS_PER_SURVEY: usize = 256;

/// A reconstruction waits for peeks, and a peek for deltas. Each has a connection of its own, so
/// that none can fill the one that it is waiting on.
#[derive(Clone, Copy)]
enum Lane {
    Deltas,
    Questions,
    Reconstructions,
}

pub struct Lanes([DataLinks; 3]);

impl Lanes {
    pub fn new(host: &Arc<dyn Host>, cluster: &str) -> Self {
        Self([(); 3].map(|()| DataLinks::new(host.clone(), cluster.to_owned())))
    }

    pub fn learn(&self, route: &GroupRoute) {
        self.0.iter().for_each(|links| links.learn(route));
    }
}

pub struct Errands {
    pub shared: Arc<Shared>,
    pub lanes: Arc<Lanes>,
    pub group: GroupId,
    pub role: Role,
    pub roster: Roster,
}

impl Errands {
    pub async fn send_deltas(&self, role: Role, deltas: Vec<Delta>) -> Result<(), Stopped> {
        let sequence = deltas.last().map_or(0, |delta| delta.sequence);
        self.ask(Lane::Deltas, role, Operation::Deltas(Deltas { source_role: self.role.into(), deltas }))
            .await;
        self.shared.step(|server| {
            server.delivered(role, sequence);
            Ok(())
        })
    }

    /// Makes a request again and again, until it needs nothing more.
    pub async fn see_through(&self, request: Request, mut need: Need) -> Result<(), Stopped> {
        let mut tries = 0;
        let mut repaired_blocks = 0;
        loop {
            let mut sum = None;
            match need {
                Need::Sum(inode, runs, left_out) => sum = Some(self.gather(inode, &runs, left_out).await?.0),
                Need::Missing(inode, runs) => self.rebuild(inode, runs).await?,
                Need::Header(inode) => tries += u32::from(self.fetch_header(inode).await?),
                Need::Damaged(inode, runs) => {
                    repaired_blocks += self.repair(inode, runs).await?;
                    tries += 1;
                }
            }
            // No wait may come between a sum and its use.
            let help = Help { is_last_try: tries >= REPAIR_TRIES, repaired_blocks, sum };
            match self.shared.step(|server| server.request(&request, help))? {
                Some(next) => need = next,
                None => return Ok(()),
            }
        }
    }

    pub async fn repair(&self, inode: InodeNumber, runs: Runs) -> Result<u32, Stopped> {
        if self.roster.absent().is_some() || !self.roster.lost.is_empty() {
            return Ok(0);
        }
        let repairs = by_parity(inode, runs).map(|(parity, runs)| async move {
            let (sum, watch) = self.fetch(inode, parity, &runs).await?;
            self.shared.step(|server| server.repair(inode, &sum, &watch.lock()))
        });
        Ok(try_join_all(repairs).await?.into_iter().sum())
    }

    pub async fn rebuild(&self, inode: InodeNumber, runs: Runs) -> Result<(), Stopped> {
        let rebuilds = by_parity(inode, runs).map(|(parity, runs)| async move {
            let (sum, _) = self.fetch(inode, parity, &runs).await?;
            self.shared.step(|server| server.install(inode, &sum))
        });
        try_join_all(rebuilds).await.map(drop)
    }

    /// Settles what it can of some missing keys, and returns the bands that must be fetched and
    /// the key at which it stopped.
    pub async fn survey(&self, keys: SpanSet) -> Result<(SpanSet, u128), Stopped> {
        let question = survey_of(&keys);
        let watch = self.shared.with(|server| {
            // Where a delta from before a restart is still on its way, the siblings see only a hole.
            let touched_by_deltas = server.ledger.undelivered();
            Ok(server.watch(Watch { keys, touched_by_deltas, ..Watch::default() }))
        })?;
        let surveys = self.ask_siblings(question).await;
        self.shared.step(|server| server.take_surveys(&surveys, &watch.lock()))
    }

    /// Asks every sibling that can be believed.
    pub async fn ask_siblings(&self, question: Operation) -> Vec<Inventory> {
        let siblings = Role::all().filter(|role| *role != self.role && !self.roster.is_stale((*role).into()));
        let answers = join_all(siblings.map(|role| self.ask(Lane::Questions, role, question.clone()))).await;
        answers.into_iter().map(|(reply, _)| reply.inventory.unwrap_or_default()).collect()
    }

    /// Returns whether it was damaged, rather than missing.
    async fn fetch_header(&self, inode: InodeNumber) -> Result<bool, Stopped> {
        let missing: SpanSet = self.shared.with(|server| {
            Ok(server.missing().within(bands::whole(inode)).take(SPANS_PER_SURVEY).collect())
        })?;
        if missing.overlaps(bands::header(inode)) {
            return self.survey(missing).await.map(|_| false);
        }
        let surveys = self.ask_siblings(survey_of(&[bands::header(inode)].into_iter().collect())).await;
        let state = merged_states(&surveys).remove(&inode).unwrap_or_default();
        self.shared.step(|server| server.repair_header(inode, &state)).map(|()| true)
    }

    /// This server's own blocks, as the other four have them. All have the same parity server.
    async fn fetch(
        &self,
        inode: InodeNumber,
        parity: Role,
        runs: &[Range<u64>],
    ) -> Result<(Sum, Arc<Mutex<Watch>>), Stopped> {
        if parity == self.role {
            return self.gather(inode, runs, parity).await;
        }
        let watch = Watch { keys: keys_of(inode, runs), ..Watch::default() };
        let (watch, after_sequence) =
            self.shared.with(|server| Ok((server.watch(watch), server.ledger.streams.last(parity))))?;
        let request = Operation::Reconstruct(Reconstruct {
            inode: inode.0,
            runs: runs.iter().cloned().map(Into::into).collect(),
            role: self.role.into(),
            lease_generation: u64::MAX,
            after_sequence,
        });
        loop {
            let (reply, payload) = self.ask(Lane::Reconstructions, parity, request.clone()).await;
            let mut sum = Sum::new(runs);
            match reply.blocks.and_then(|blocks| sum.add_answer(&blocks, &payload)) {
                Some(()) => return Ok((sum, watch)),
                None => complain(parity, "its answer is malformed").await,
            }
        }
    }

    /// The XOR of the data in some bands whose parity is here, but for one role's. See `sum`.
    async fn gather(
        &self,
        inode: InodeNumber,
        runs: &[Range<u64>],
        left_out: Role,
    ) -> Result<(Sum, Arc<Mutex<Watch>>), Stopped> {
        let siblings: Vec<_> = Role::all().filter(|role| ![self.role, left_out].contains(role)).collect();
        let listed = runs.iter().cloned().map(Into::into).collect();
        let caller_role = self.role.into();
        let peek = Operation::Peek(Peek { inode: inode.0, runs: listed, caller_role });
        'again: loop {
            let watch = Watch { keys: keys_of(inode, runs), changes: Some(Vec::new()), ..Watch::default() };
            let watch = self.shared.with(|server| Ok(server.watch(watch)))?;
            let answers =
                join_all(siblings.iter().map(|role| self.ask(Lane::Questions, *role, peek.clone()))).await;
            let (mut sum, Some(changes)) = (Sum::new(runs), watch.lock().changes.take()) else { continue };
            for (role, (reply, payload)) in siblings.iter().zip(answers) {
                let Some(blocks) = reply.blocks.filter(|blocks| sum.add_answer(blocks, &payload).is_some())
                else {
                    complain(*role, "its answer is malformed").await;
                    continue 'again;
                };
                let later = changes
                    .iter()
                    .filter(|change| change.source == *role && change.sequence > blocks.sequence);
                later.for_each(|change| sum.add_change(change));
            }
            return Ok((sum, watch));
        }
    }

    async fn ask(&self, lane: Lane, role: Role, operation: Operation) -> Answer {
        let links = &self.lanes.0[lane as usize];
        loop {
            match links.call_at(self.roster.epoch, (self.group, role), operation.clone(), &[]).await {
                Ok(answer) => return answer,
                Err(error) => complain(role, &error.reason).await,
            }
        }
    }
}

async fn complain(role: Role, reason: &str) {
    tracing::error!(%role, reason, "a sibling does not do its part; trying again");
    tokio::time::sleep(REFUSAL_PAUSE).await;
}

fn by_parity(inode: InodeNumber, runs: Runs) -> impl Iterator<Item = (Role, Runs)> {
    let mut shares = BTreeMap::<_, Runs>::new();
    runs.into_iter()
        .for_each(|run| shares.entry(Rotation::of(inode).parity_role(run.start)).or_default().push(run));
    shares.into_iter()
}

fn keys_of(inode: InodeNumber, runs: &[Range<u64>]) -> SpanSet {
    runs.iter().map(|run| bands::span(inode, run.clone())).collect()
}

fn survey_of(keys: &SpanSet) -> Operation {
    Operation::Survey(Survey { spans: keys.spans().map(Into::into).collect() })
}
