//! Asking the siblings for what the server needs.
//!
//! A peer call is made at one epoch, and is tried again until it is answered. The driver ends it with its epoch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{GroupId, InodeNumber, Role, bands};
use cpfs_net::striping::{Answer, DataLinks};
use cpfs_net::transport::Host;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{BandRun, Delta, Deltas, GroupRoute, Inventory, Peek, Reconstruct, Roster, Survey};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tracing::Instrument;

use super::shared::{SharedServer, Stopped};
use crate::metrics::operation_name;
use crate::replication::{Malformed, Reconstruction, Watch};
use crate::server::{FetchPlan, Help, Need, Request, Runs, merged_states};

const REPAIR_TRIES: u32 = 2;
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);
/// The most spans of keys whose extents are asked for at once.
pub const SPANS_PER_LISTING: usize = 256;

/// The kind of a peer call, which chooses its connection.
///
/// A reconstruction waits for reads of columns, and those wait for deltas. Each kind has a connection of its own, so
/// that none can fill the one that it is waiting on.
#[derive(Clone, Copy)]
enum Traffic {
    Deltas,
    /// Reads of columns, and listings.
    Queries,
    Reconstructions,
}

/// The connections to the siblings, one to each for each kind of [`Traffic`]. They outlast epochs.
pub struct Connections([DataLinks; 3]);

impl Connections {
    pub fn new(host: &Arc<dyn Host>, cluster: &str) -> Self {
        Self(std::array::from_fn(|_| DataLinks::new(host.clone(), cluster.to_owned())))
    }

    /// Takes the siblings' addresses.
    pub fn learn(&self, route: &GroupRoute) {
        for links in &self.0 {
            links.learn(route);
        }
    }
}

/// Blocks that have been worked out from the siblings', and what has happened to them here since they were asked.
struct Fetched {
    blocks: Reconstruction,
    watch: Arc<Mutex<Watch>>,
}

/// The reason that a header had to be fetched.
#[derive(PartialEq)]
enum HeaderFault {
    NotRebuilt,
    Damaged,
}

/// A server's means of calling its siblings during one epoch.
pub struct PeerCalls {
    server: Arc<SharedServer>,
    connections: Arc<Connections>,
    group: GroupId,
    role: Role,
    roster: Roster,
}

impl PeerCalls {
    pub fn new(
        server: Arc<SharedServer>,
        connections: Arc<Connections>,
        group: GroupId,
        role: Role,
        roster: Roster,
    ) -> Self {
        Self { server, connections, group, role, roster }
    }

    pub fn server(&self) -> &SharedServer {
        &self.server
    }

    pub fn connections(&self) -> &Arc<Connections> {
        &self.connections
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub async fn send_deltas(&self, role: Role, deltas: Vec<Delta>) -> Result<(), Stopped> {
        let sequence = deltas.last().map_or(0, |delta| delta.sequence);
        let message = Operation::Deltas(Deltas { source_role: self.role.into(), deltas });
        self.call(Traffic::Deltas, role, message).await;
        tracing::debug!(%role, sequence, "deltas are delivered");
        self.server.update(|server| {
            debug_assert_eq!(
                server.replication().roster.epoch,
                self.roster.epoch,
                "a call ends with its epoch"
            );
            server.delivered(role, sequence);
            Ok(())
        })
    }

    /// Fetches what a request needs and tries it again, until it needs nothing more.
    pub async fn complete(&self, request: Request, need: Need) -> Result<(), Stopped> {
        let operation = operation_name(&request.operation);
        let span = tracing::debug_span!("request", ticket = request.ticket, operation);
        self.fetch_and_retry(request, need).instrument(span).await
    }

    /// Repairs damaged blocks, and returns how many it could. That takes all four siblings.
    pub async fn repair(&self, inode: InodeNumber, runs: Runs) -> Result<u32, Stopped> {
        if self.roster.absent().is_some() || !self.roster.lost.is_empty() {
            tracing::debug!(%inode, "damage cannot be repaired while a sibling is absent or lost");
            return Ok(0);
        }
        let repairs = by_parity(inode, runs).into_iter().map(|(parity, runs)| async move {
            let Fetched { blocks, watch } = self.fetch_own_blocks(inode, parity, &runs).await?;
            self.server.update(|server| server.repair(inode, &blocks, &watch.lock()))
        });
        Ok(try_join_all(repairs).await?.into_iter().sum())
    }

    /// Fetches missing bands, and puts them in place.
    pub async fn rebuild(&self, inode: InodeNumber, runs: Runs) -> Result<(), Stopped> {
        let rebuilds = by_parity(inode, runs).into_iter().map(|(parity, runs)| async move {
            let blocks = self.fetch_own_blocks(inode, parity, &runs).await?.blocks;
            self.server.update(|server| server.install(inode, &blocks))
        });
        try_join_all(rebuilds).await?;
        Ok(())
    }

    /// Lists the siblings' extents among some missing keys, which rebuilds the headers and the holes.
    pub async fn plan_fetches(&self, keys: SpanSet) -> Result<FetchPlan, Stopped> {
        let query = list_extents(&keys);
        let watch = self.server.with(|server| {
            // Where a delta from before a restart is still on its way, the siblings see only a hole.
            let touched_by_deltas = server.replication().undelivered();
            Ok(server.watch(Watch { keys, touched_by_deltas, ..Watch::default() }))
        })?;
        let listings = self.ask_siblings(query).await;
        self.server.update(|server| server.accept_extents(&listings, &watch.lock()))
    }

    /// Learns from the siblings what this server missed while it was out.
    pub async fn fetch_dirty_ranges(&self) -> Result<(), Stopped> {
        let fetched_through = self.server.with(|server| Ok(server.replication().dirty_fetched_through()))?;
        let listings = self.ask_siblings(Operation::Collect(fetched_through)).await;
        tracing::debug!(fetched_through, siblings = listings.len(), "fetched the dirty ranges");
        self.server.update(|server| server.accept_dirty_ranges(&listings))
    }

    async fn fetch_and_retry(&self, request: Request, mut need: Need) -> Result<(), Stopped> {
        let mut repair_tries = 0;
        let mut repaired_blocks = 0;
        loop {
            tracing::debug!(?need, repair_tries, "the request waits for the siblings");
            let mut reconstruction = None;
            match need {
                Need::Reconstruction { inode, runs, left_out } => {
                    reconstruction = Some(self.xor_columns(inode, &runs, left_out).await?.blocks);
                }
                Need::Missing(inode, runs) => self.rebuild(inode, runs).await?,
                Need::Header(inode) => {
                    if self.fetch_header(inode).await? == HeaderFault::Damaged {
                        repair_tries += 1;
                    }
                }
                Need::Damaged(inode, runs) => {
                    repaired_blocks += self.repair(inode, runs).await?;
                    repair_tries += 1;
                }
            }
            // No wait may come between a reconstruction and its use.
            let help =
                Help { is_last_try: repair_tries >= REPAIR_TRIES, repaired_blocks, sum: reconstruction };
            match self.server.update(|server| server.request(&request, help))? {
                Some(next) => need = next,
                None => return Ok(()),
            }
        }
    }

    /// Asks for a listing from every sibling that can be believed.
    async fn ask_siblings(&self, query: Operation) -> Vec<Inventory> {
        let siblings = Role::all().filter(|role| *role != self.role && !self.roster.is_stale((*role).into()));
        let answers = join_all(siblings.map(|role| self.call(Traffic::Queries, role, query.clone()))).await;
        answers.into_iter().map(|(reply, _)| reply.inventory.unwrap_or_default()).collect()
    }

    async fn fetch_header(&self, inode: InodeNumber) -> Result<HeaderFault, Stopped> {
        let missing: SpanSet = self.server.with(|server| {
            Ok(server.missing().within(bands::whole(inode)).take(SPANS_PER_LISTING).collect())
        })?;
        if missing.overlaps(bands::header(inode)) {
            self.plan_fetches(missing).await?;
            return Ok(HeaderFault::NotRebuilt);
        }
        let listings = self.ask_siblings(list_extents(&[bands::header(inode)].into_iter().collect())).await;
        let state = merged_states(&listings).remove(&inode).unwrap_or_default();
        self.server.update(|server| server.repair_header(inode, &state))?;
        Ok(HeaderFault::Damaged)
    }

    /// Fetches this server's own blocks, as the other four have them. All have the same parity server.
    async fn fetch_own_blocks(
        &self,
        inode: InodeNumber,
        parity: Role,
        runs: &[Range<u64>],
    ) -> Result<Fetched, Stopped> {
        if parity == self.role {
            return self.xor_columns(inode, runs, parity).await;
        }
        let watch = Watch { keys: keys_of(inode, runs), ..Watch::default() };
        let (watch, after_sequence) = self
            .server
            .with(|server| Ok((server.watch(watch), server.replication().streams.last(parity))))?;
        let request = Operation::Reconstruct(Reconstruct {
            inode: inode.0,
            runs: band_runs(runs),
            role: self.role.into(),
            lease_generation: u64::MAX,
            after_sequence,
        });
        loop {
            let answer = self.call(Traffic::Reconstructions, parity, request.clone()).await;
            let mut blocks = Reconstruction::new(runs);
            match add_answer(&mut blocks, &answer) {
                Ok(_) => return Ok(Fetched { blocks, watch }),
                Err(error) => log_and_pause(parity, &error.to_string()).await,
            }
        }
    }

    /// Fetches the XOR of the data in some bands whose parity is here, but for one role's.
    ///
    /// `replication::reconstruction` gives the steps.
    async fn xor_columns(
        &self,
        inode: InodeNumber,
        runs: &[Range<u64>],
        left_out: Role,
    ) -> Result<Fetched, Stopped> {
        debug_assert!(
            runs.iter().all(|run| Rotation::of(inode).parity_role(run.start) == self.role),
            "only the parity server sees the deltas that correct the columns"
        );
        let siblings: Vec<_> = Role::all().filter(|role| ![self.role, left_out].contains(role)).collect();
        // `Peek` reads a column.
        let read =
            Operation::Peek(Peek { inode: inode.0, runs: band_runs(runs), caller_role: self.role.into() });
        'again: loop {
            let watch = Watch { keys: keys_of(inode, runs), changes: Some(Vec::new()), ..Watch::default() };
            let watch = self.server.with(|server| Ok(server.watch(watch)))?;
            let answers =
                join_all(siblings.iter().map(|role| self.call(Traffic::Queries, *role, read.clone()))).await;
            let Some(changes) = watch.lock().changes.take() else {
                tracing::debug!(%inode, "too many deltas came while the columns were read; reading them again");
                continue;
            };
            let mut blocks = Reconstruction::new(runs);
            for (&role, answer) in siblings.iter().zip(answers) {
                let last_included = match add_answer(&mut blocks, &answer) {
                    Ok(sequence) => sequence,
                    Err(error) => {
                        log_and_pause(role, &error.to_string()).await;
                        continue 'again;
                    }
                };
                for change in &changes {
                    if change.source == role && change.sequence > last_included {
                        blocks.add_change(change);
                    }
                }
            }
            return Ok(Fetched { blocks, watch });
        }
    }

    async fn call(&self, traffic: Traffic, role: Role, operation: Operation) -> Answer {
        let links = &self.connections.0[traffic as usize];
        let epoch = self.roster.epoch;
        loop {
            tracing::debug!(%role, epoch, operation = operation_name(&operation), "calling a sibling");
            match links.call_at(epoch, (self.group, role), operation.clone(), &[]).await {
                Ok(answer) => return answer,
                Err(error) => log_and_pause(role, &error.reason).await,
            }
        }
    }
}

/// Adds the blocks in a sibling's answer, and returns the number of its last delta that they include.
fn add_answer(reconstruction: &mut Reconstruction, (reply, payload): &Answer) -> Result<u64, Malformed> {
    let blocks = reply.blocks.as_ref().ok_or(Malformed)?;
    reconstruction.add_column(blocks, payload)?;
    Ok(blocks.sequence)
}

async fn log_and_pause(role: Role, reason: &str) {
    tracing::error!(%role, reason, "a sibling does not do its part; trying again");
    tokio::time::sleep(REFUSAL_PAUSE).await;
}

/// Sorts runs by the role that has their parity.
fn by_parity(inode: InodeNumber, runs: Runs) -> BTreeMap<Role, Runs> {
    let mut by_role = BTreeMap::<_, Runs>::new();
    for run in runs {
        by_role.entry(Rotation::of(inode).parity_role(run.start)).or_default().push(run);
    }
    by_role
}

fn keys_of(inode: InodeNumber, runs: &[Range<u64>]) -> SpanSet {
    runs.iter().map(|run| bands::span(inode, run.clone())).collect()
}

fn band_runs(runs: &[Range<u64>]) -> Vec<BandRun> {
    runs.iter().cloned().map(Into::into).collect()
}

/// The request for a sibling's extents among some keys, which the protocol calls a survey.
fn list_extents(keys: &SpanSet) -> Operation {
    Operation::Survey(Survey { spans: keys.spans().map(Into::into).collect() })
}
