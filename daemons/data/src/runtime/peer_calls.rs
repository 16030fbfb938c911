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
use cpfs_net::striping::Answer;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    BandRun, Blocks, DataReply, Delta, Inventory, ListDirty, Reconstruct, ReconstructMany, Roster, Survey,
};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::sleep;
use tracing::Instrument;

use super::connections::{Connections, Traffic, log_and_pause};
use super::gathering::{Gathered, gather};
use super::shared::{SharedServer, Stopped, Wait};
use crate::metrics::operation_name;
use crate::replication::{FileRuns, Malformed, Reconstruction, Runs, Watch};
use crate::server::{Aid, Breadth, FetchPlan, Need, Request, Server, merged_states};
use crate::storage::Loaded;

const REPAIR_TRIES: u32 = 2;
const DELIVERY_POLL: Duration = Duration::from_millis(5);
/// The most spans of keys whose extents are asked for at once.
pub const SPANS_PER_LISTING: usize = 256;

/// Why a request's last try did not serve it.
pub enum Holdup {
    Disk(Wait),
    Siblings(Need),
}

impl Holdup {
    /// `None` if the request has been served.
    pub fn of(tried: Result<Option<Need>, Wait>) -> Option<Self> {
        match tried {
            Ok(need) => need.map(Self::Siblings),
            Err(wait) => Some(Self::Disk(wait)),
        }
    }
}

/// Blocks that have been worked out from the siblings', and what has happened to them here since they were asked.
struct Fetched {
    /// One for each file that was asked about.
    files: Vec<Reconstruction>,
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

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn role(&self) -> Role {
        self.role
    }

    /// Step 4 in `replication::evening`.
    pub async fn even_up(&self) -> Result<(), Stopped> {
        if self.server.with(|server| server.require_even())?.is_ok() {
            return Ok(());
        }
        let marks = self.server.with(|server| server.marks_so_far())?;
        let siblings = self.roster.presence().present().filter(|role| *role != self.role);
        join_all(siblings.map(|role| self.call(Traffic::Evening, role, Operation::AwaitDeltas(true)))).await;
        while !self.server.with(|server| server.replication().streams.has_reached(&marks))? {
            sleep(DELIVERY_POLL).await;
        }
        tracing::debug!(self.roster.epoch, "this server is even");
        self.server.update(Server::become_even)
    }

    pub async fn send_deltas(&self, role: Role, deltas: Vec<Delta>) -> Result<(), Stopped> {
        let sequence = deltas.last().map_or(0, |delta| delta.sequence);
        let message = Operation::Deltas(self.server.with(|server| server.message_of(deltas))?);
        let (reply, _) = self.call(Traffic::Deltas, role, message).await;
        tracing::debug!(%role, sequence, "deltas are delivered");
        self.server.update(|server| {
            debug_assert_eq!(
                server.replication().roster.epoch,
                self.roster.epoch,
                "a call ends with its epoch"
            );
            server.witness(role, reply.commits);
            server.delivered(role, sequence);
        })
    }

    /// Fetches what a request needs and tries it again, until it needs nothing more.
    pub async fn complete(&self, request: Request, loaded: Loaded, holdup: Holdup) -> Result<(), Stopped> {
        let operation = operation_name(&request.operation);
        let span = tracing::debug_span!("request", ticket = request.ticket, operation);
        self.fetch_and_retry(request, loaded, holdup).instrument(span).await
    }

    /// Repairs damaged blocks, and returns how many it could. That takes k siblings.
    pub async fn repair(&self, inode: InodeNumber, runs: Runs) -> Result<u32, Stopped> {
        let presence = self.roster.presence();
        if presence.absent.len() >= presence.code.parity() || !self.roster.lost.is_empty() {
            tracing::debug!(%inode, "damage cannot be repaired while so many siblings are absent or lost");
            return Ok(0);
        }
        let repairs =
            self.by_decoder(vec![FileRuns { inode, runs }]).into_iter().map(|(parity, files)| async move {
                let mut loaded = Loaded::default();
                loop {
                    let Fetched { files: fetched, watch } = self.fetch_own_blocks(parity, &files).await?;
                    let Some(blocks) = fetched.first() else { return Ok(0) };
                    // Deltas may change the parity during a wait, so the blocks are then fetched again.
                    match self.server.attempt_update(&mut loaded, |server| {
                        server.try_repair(inode, blocks, &watch.lock())
                    })? {
                        Ok(repaired_blocks) => return Ok(repaired_blocks),
                        Err(wait) => self.server.wait(&mut loaded, wait).await?,
                    }
                }
            });
        Ok(try_join_all(repairs).await?.into_iter().sum())
    }

    /// Fetches missing bands, and puts them in place. Several files need [`cpfs_layout::levels::BATCHING_FILES`].
    pub async fn rebuild(&self, files: Vec<FileRuns>) -> Result<(), Stopped> {
        self.server.unblock(&mut Loaded::default(), Server::require_room_to_rebuild).await?;
        let rebuilds = self.by_decoder(files).into_iter().map(|(parity, files)| async move {
            let fetched = self.fetch_own_blocks(parity, &files).await?.files;
            self.server.update(|server| {
                for (file, blocks) in files.iter().zip(fetched) {
                    server.install_fetched(file.inode, blocks);
                }
            })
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
            server.watch(Watch { keys, touched_by_deltas, ..Watch::default() })
        })?;
        let listings = self.ask_siblings(query).await;
        self.server
            .unblock(&mut Loaded::default(), |server| server.accept_extents(&listings, &watch.lock()))
            .await
    }

    /// Learns from the siblings what this server missed while it was out.
    pub async fn fetch_dirty_ranges(&self) -> Result<(), Stopped> {
        let fetched_through =
            self.server.unblock(&mut Loaded::default(), Server::begin_fetching_dirty_ranges).await?;
        if self.roster.code().parity() == 1 {
            let listings = self.ask_siblings(Operation::Collect(fetched_through)).await;
            return self.server.update(|server| server.accept_dirty_ranges(&listings));
        }

        let own = u32::from(self.role);
        let list =
            |role, after_epoch| Operation::ListDirty(ListDirty { role, after_epoch, is_own: role == own });
        if self.server.with(|server| server.replication().must_fetch_dirty_ranges())? {
            for other in self.roster.absences().filter(|absence| absence.role != own) {
                let listings = self.ask_siblings(list(other.role, 0)).await;
                self.server.update(|server| server.inherit_dirty_ranges(other.role, &listings))?;
            }
        }
        let listings = self.ask_siblings(list(own, fetched_through)).await;
        self.server.update(|server| server.accept_dirty_ranges(&listings))
    }

    async fn fetch_and_retry(
        &self,
        request: Request,
        mut loaded: Loaded,
        mut holdup: Holdup,
    ) -> Result<(), Stopped> {
        let mut repair_tries = 0;
        let mut repaired_blocks = 0;
        loop {
            if let Holdup::Siblings(need) = &holdup {
                tracing::debug!(?need, repair_tries, "the request waits for the siblings");
            }
            let mut columns = Vec::new();
            match holdup {
                Holdup::Disk(wait) => self.server.wait(&mut loaded, wait).await?,
                Holdup::Siblings(Need::Reconstruction { files, left_out, breadth }) => {
                    columns = gather(self, &files, left_out, breadth).await?.files;
                }
                Holdup::Siblings(Need::Missing(inode, runs)) => {
                    self.rebuild(vec![FileRuns { inode, runs }]).await?
                }
                Holdup::Siblings(Need::Header(inode)) => {
                    if self.fetch_header(inode).await? == HeaderFault::Damaged {
                        repair_tries += 1;
                    }
                }
                Holdup::Siblings(Need::Damaged(inode, runs)) => {
                    repaired_blocks += self.repair(inode, runs).await?;
                    repair_tries += 1;
                }
            }
            // No wait may come between the columns and their use.
            let aid = Aid { is_last_try: repair_tries >= REPAIR_TRIES, repaired_blocks, columns };
            let tried =
                self.server.attempt_update(&mut loaded, |server| server.try_request(&request, aid))?;
            match Holdup::of(tried) {
                Some(next) => holdup = next,
                None => return Ok(()),
            }
        }
    }

    /// Asks for a listing from every sibling that can be believed.
    async fn ask_siblings(&self, query: Operation) -> Vec<Inventory> {
        let ask = async |role| loop {
            match self.call(Traffic::Queries, role, query.clone()).await.0.inventory {
                Some(inventory) => return inventory,
                None => log_and_pause(role, &Malformed.to_string()).await,
            }
        };
        let siblings = self.roster.presence().current().filter(|role| *role != self.role);
        join_all(siblings.map(ask)).await
    }

    async fn fetch_header(&self, inode: InodeNumber) -> Result<HeaderFault, Stopped> {
        let missing: SpanSet = self
            .server
            .with(|server| server.missing().within(bands::whole(inode)).take(SPANS_PER_LISTING).collect())?;
        if missing.overlaps(bands::header(inode)) {
            self.plan_fetches(missing).await?;
            return Ok(HeaderFault::NotRebuilt);
        }
        let listings = self.ask_siblings(list_extents(&[bands::header(inode)].into_iter().collect())).await;
        let state = merged_states(&listings).remove(&inode).unwrap_or_default();
        self.server.unblock(&mut Loaded::default(), |server| server.try_repair_header(inode, state)).await?;
        Ok(HeaderFault::Damaged)
    }

    /// Fetches this server's own blocks, as the others have them. One parity server decodes them all.
    async fn fetch_own_blocks(&self, parity: Role, files: &[FileRuns]) -> Result<Fetched, Stopped> {
        if parity == self.role {
            let Gathered { files, watch } = gather(self, files, parity, Breadth::WithoutOwn).await?;
            return Ok(Fetched {
                files: files.iter().map(|columns| columns.decode(parity)).collect(),
                watch,
            });
        }
        let watch = Watch { keys: FileRuns::keys_of(files), ..Watch::default() };
        let (watch, after_sequence) =
            self.server.with(|server| (server.watch(watch), server.replication().streams.last(parity)))?;
        let reconstruct = |file: &FileRuns| Reconstruct {
            inode: file.inode.0,
            runs: band_runs(&file.runs),
            role: self.role.into(),
            lease_generation: u64::MAX,
            after_sequence,
        };
        let request = match files {
            [only] => Operation::Reconstruct(reconstruct(only)),
            _ => {
                Operation::ReconstructMany(ReconstructMany { files: files.iter().map(reconstruct).collect() })
            }
        };
        loop {
            let answer = self.call(Traffic::Reconstructions, parity, request.clone()).await;
            let mut fetched = empty_reconstructions(files);
            match add_answer(&mut fetched, &answer) {
                Ok(()) => return Ok(Fetched { files: fetched, watch }),
                Err(error) => log_and_pause(parity, &error.to_string()).await,
            }
        }
    }

    /// Sorts files' runs by the server that is to decode this one's blocks: itself for parity, and the lead for data.
    fn by_decoder(&self, files: Vec<FileRuns>) -> BTreeMap<Role, Vec<FileRuns>> {
        let presence = self.roster.presence();
        let mut by_role = BTreeMap::<_, Vec<FileRuns>>::new();
        for FileRuns { inode, runs } in files {
            let rotation = Rotation::new(presence.code, inode);
            for run in runs {
                let stripe = bands::stripe_of(run.start);
                let decoder = if rotation.has_parity(self.role, stripe) {
                    self.role
                } else {
                    presence.lead(rotation, stripe)
                };
                let files = by_role.entry(decoder).or_default();
                match files.last_mut() {
                    Some(last) if last.inode == inode => last.runs.push(run),
                    _ => files.push(FileRuns { inode, runs: vec![run] }),
                }
            }
        }
        by_role
    }

    pub async fn call(&self, traffic: Traffic, role: Role, operation: Operation) -> Answer {
        self.connections.call(traffic, self.roster.epoch, (self.group, role), operation).await
    }
}

fn empty_reconstructions(files: &[FileRuns]) -> Vec<Reconstruction> {
    files.iter().map(|file| Reconstruction::new(&file.runs)).collect()
}

/// Adds each file's blocks in a sibling's answer.
fn add_answer(reconstructions: &mut [Reconstruction], (reply, payload): &Answer) -> Result<(), Malformed> {
    let described = described_blocks(reply);
    if described.len() != reconstructions.len() {
        return Err(Malformed);
    }
    let mut payload = &payload[..];
    for (reconstruction, blocks) in reconstructions.iter_mut().zip(described) {
        reconstruction.add_column(blocks, &mut payload)?;
    }
    Ok(())
}

/// What a reply says of each file's blocks, whether it is of the kind for one file or for several.
pub fn described_blocks(reply: &DataReply) -> &[Blocks] {
    reply.blocks.as_ref().map_or(&reply.many_blocks[..], std::slice::from_ref)
}

fn band_runs(runs: &[Range<u64>]) -> Vec<BandRun> {
    runs.iter().cloned().map(Into::into).collect()
}

/// The request for a sibling's extents among some keys, which the protocol calls a survey.
fn list_extents(keys: &SpanSet) -> Operation {
    Operation::Survey(Survey { spans: keys.spans().map(Into::into).collect() })
}
