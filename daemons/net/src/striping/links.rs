//! Calls to data servers by group and role, which wait out restarts and changes of address.
//!
//! There are three layers. `call_planned` plans again when the epoch changes. `call_at` repeats one request at one
//! epoch. `attempt` sends it once, and connects first if it must.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::{GroupId, InodeNumber, Presence, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataRequest, Greeting, GroupRoute, Refusal};
use futures::future::{BoxFuture, try_join_all};

use super::calls::{Answer, Answers, Call, DataError, name_of};
use super::link::Link;
use super::routes::{Distance, Epoch, RouteTable};
use crate::pki::Tokens;
use crate::transport::Host;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

/// A function that is called when a server has no room for a request, with the time of its first refusal. It
/// waits, and then says whether to ask again.
pub type AwaitSpace = Box<dyn Fn(Instant) -> BoxFuture<'static, bool> + Send + Sync>;

/// One caller's links to all of a cluster's data servers.
pub struct DataLinks {
    host: Arc<dyn Host>,
    cluster: String,
    /// `None` if the caller is a server.
    volume: Option<VolumeAccess>,
    await_space: Option<AwaitSpace>,
    /// A random number by which a server knows this caller's links, so that a new one ends the earlier ones.
    caller: u64,
    /// The number of the next link. It only rises, so that a delayed greeting ends no later link.
    next_link: AtomicU64,
    routes: RouteTable,
}

/// What a client shows the data servers to reach its volume's files.
struct VolumeAccess {
    root: InodeNumber,
    tokens: Tokens,
}

impl DataLinks {
    pub fn new(host: Arc<dyn Host>, cluster: String) -> Self {
        Self {
            host,
            cluster,
            volume: None,
            await_space: None,
            caller: rand::random(),
            next_link: AtomicU64::new(0),
            routes: RouteTable::default(),
        }
    }

    /// Makes these a client's links, which name the root of its volume and send the tokens of its files.
    pub fn for_volume(self, root: u64, tokens: Tokens) -> Self {
        Self { volume: Some(VolumeAccess { root: InodeNumber(root), tokens }), ..self }
    }

    /// Has calls wait for space, where they would otherwise fail at once.
    pub fn awaiting_space(self, await_space: AwaitSpace) -> Self {
        Self { await_space: Some(await_space), ..self }
    }

    /// Takes in a group's epoch and addresses. An address that is now unknown is kept.
    pub fn learn(&self, news: &GroupRoute) {
        self.routes.learn(news);
    }

    /// Whether the metadata service takes any of these groups to be unable to answer.
    pub fn is_down(&self, groups: &[GroupId]) -> bool {
        self.routes.is_down(groups)
    }

    /// Waits for a condition on which groups are down.
    pub async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.routes.down_changed();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Runs some work. It is dropped, and gives `None`, if one of the groups is down before it is done.
    pub async fn unless_down<T>(&self, groups: &[GroupId], work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.until(|| self.is_down(groups)) => None,
            done = work => Some(done),
        }
    }

    /// The distance of a copy on these groups from a reader in this zone.
    pub(super) fn distance(&self, groups: &[GroupId], zone: Option<&str>) -> Distance {
        self.routes.distance(groups, zone)
    }

    /// Makes the calls that `plan` gives for the servers that are there, however long that takes.
    ///
    /// If the group's epoch changes first, it plans again and makes them all again. It returns too what the last plan
    /// was for.
    pub async fn call_planned(
        &self,
        group: GroupId,
        plan: impl Fn(Presence) -> Vec<Call>,
    ) -> Result<(Presence, Answers), DataError> {
        loop {
            let Epoch { number: epoch, presence, over } = self.routes.epoch(group);
            let calls = plan(presence).into_iter().map(|(role, operation, payload)| async move {
                Ok((role, self.call_at(epoch, (group, role), operation, &payload).await?))
            });
            if let Some(answers) = over.run_until_cancelled(try_join_all(calls)).await {
                let absent = presence.absent.iter().next();
                return Ok((presence, Answers { epoch, absent, answers: answers? }));
            }
            tracing::debug!(%group, epoch, "the epoch ended during a call, which starts again");
        }
    }

    /// The same, for a plan that needs to know only the first role that is absent.
    pub async fn call(
        &self,
        group: GroupId,
        plan: impl Fn(Option<Role>) -> Vec<Call>,
    ) -> Result<Answers, DataError> {
        Ok(self.call_planned(group, |presence| plan(presence.absent.iter().next())).await?.1)
    }

    /// Asks the same of every server of a group but the absent ones.
    pub async fn ask_all(&self, group: GroupId, operation: Operation) -> Result<Answers, DataError> {
        let call = |role| (role, operation.clone(), Vec::new());
        Ok(self.call_planned(group, |presence| presence.present().map(call).collect()).await?.1)
    }

    /// Sends a request until it is answered at this epoch. Every request is safe to repeat.
    pub async fn call_at(
        &self,
        epoch: u64,
        (group, role): (GroupId, Role),
        operation: Operation,
        payload: &[Bytes],
    ) -> Result<Answer, DataError> {
        let tokens = self.tokens_for(&operation);
        let mut log = WaitLog::new(group, role, &operation);
        let request = DataRequest { id: 0, epoch, operation: Some(operation), tokens };
        let mut pause = FIRST_PAUSE;
        let mut first_refused = None;
        loop {
            let obstacle = match self.attempt(group, role, request.clone(), payload).await {
                Ok((reply, payload)) if reply.refusal == Refusal::None as i32 => {
                    log.ended(Refusal::None);
                    return Ok((reply, payload));
                }
                Ok((reply, _)) if reply.refusal() == Refusal::Retry => reply.reason,
                Ok((reply, _)) => {
                    if reply.refusal() == Refusal::NoSpace
                        && let Some(await_space) = &self.await_space
                    {
                        log.waits(&request, &reply.reason);
                        if await_space(*first_refused.get_or_insert_with(Instant::now)).await {
                            continue;
                        }
                    }
                    log.ended(reply.refusal());
                    return Err(DataError { group, role, refusal: reply.refusal(), reason: reply.reason });
                }
                Err(error) => error.to_string(),
            };
            log.waits(&request, &obstacle);
            if pause * 2 == LONGEST_PAUSE {
                tracing::warn!(%group, %role, obstacle, "waiting for a data server");
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Whether a server answers in time. If not, the next call makes a new link.
    pub async fn ping(&self, (group, role): (GroupId, Role), timeout: Duration) -> bool {
        let request = DataRequest { operation: Some(Operation::Ping(true)), ..DataRequest::default() };
        let ping = self.attempt(group, role, request, &[]);
        let is_answered = matches!(tokio::time::timeout(timeout, ping).await, Ok(Ok(_)));
        if !is_answered {
            self.routes.disconnect(group, role);
        }
        is_answered
    }

    /// A client's token for each file that an operation names. A server sends none.
    fn tokens_for(&self, operation: &Operation) -> Vec<Bytes> {
        let Some(volume) = &self.volume else { return Vec::new() };
        let Some(touched) = operation.touched() else { return Vec::new() };
        volume.tokens.of(touched.inodes.into_iter().map(InodeNumber))
    }

    /// Sends a request once.
    async fn attempt(
        &self,
        group: GroupId,
        role: Role,
        request: DataRequest,
        payload: &[Bytes],
    ) -> io::Result<Answer> {
        let route =
            self.routes.route(group, role).ok_or_else(|| io::Error::other("it has not registered"))?;
        let attempt = async {
            let link = route.link(|| self.open_link(group, role, route.address())).await?;
            link.call(request, payload).await
        };
        let attempted = route.unless_superseded(attempt).await;
        attempted.unwrap_or_else(|| Err(io::Error::other("it has moved or restarted")))
    }

    async fn open_link(&self, group: GroupId, role: Role, address: &str) -> io::Result<Link> {
        let greeting = Greeting {
            cluster: self.cluster.clone(),
            group: group.0,
            role: role.into(),
            caller: self.caller,
            number: self.next_link.fetch_add(1, Ordering::Relaxed),
            root: self.volume.as_ref().map_or(0, |volume| volume.root.0),
            levels: Some(self.host.levels()),
        };
        let connection = self.host.connect(address).await?;
        let link = Link::open(connection, greeting).await?;
        tracing::debug!(%group, %role, address, "connected to a data server");
        Ok(link)
    }
}

/// The debug events of one request that has to wait. A request that is answered at once logs nothing.
struct WaitLog {
    group: GroupId,
    role: Role,
    operation: &'static str,
    waits: u64,
}

impl WaitLog {
    fn new(group: GroupId, role: Role, operation: &Operation) -> Self {
        Self { group, role, operation: name_of(operation), waits: 0 }
    }

    /// Logs the 1st, 2nd, 4th, 8th... wait, so that a long outage does not fill the log.
    fn waits(&mut self, request: &DataRequest, obstacle: &str) {
        self.waits += 1;
        let Self { group, role, operation, waits } = *self;
        if waits.is_power_of_two() {
            tracing::debug!(
                %group, %role, operation, inode = first_inode(request).map(tracing::field::display),
                epoch = request.epoch, waits, obstacle, "a data request waits"
            );
        }
    }

    fn ended(&self, refusal: Refusal) {
        let Self { group, role, operation, waits } = *self;
        if waits > 0 {
            tracing::debug!(%group, %role, operation, waits, ?refusal, "a data request's wait is over");
        }
    }
}

/// The first file that a request names, if it is of a kind that clients make.
fn first_inode(request: &DataRequest) -> Option<InodeNumber> {
    let touched = request.operation.as_ref()?.touched()?;
    touched.inodes.first().copied().map(InodeNumber)
}
