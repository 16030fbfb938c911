//! Calls to data servers by group and role, which wait out restarts and changes of address.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, DataRequest, Greeting, GroupRoute, Refusal};
use futures::future::{BoxFuture, try_join_all};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::Host;
use crate::link::Link;
use crate::security::Tokens;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

/// A reply and its payload.
pub type Answer = (DataReply, Bytes);
/// A request for one of a group's servers, and its payload.
pub type Call = (Role, Operation, Vec<Bytes>);

/// The answers to some calls, in their order. All were given at one epoch.
pub struct Answers {
    pub epoch: u64,
    pub absent: Option<Role>,
    pub answers: Vec<(Role, Answer)>,
}

impl Answers {
    pub fn replies(&self) -> impl Iterator<Item = &DataReply> {
        self.answers.iter().map(|(_, (reply, _))| reply)
    }
}

/// A refusal that asking again will not change.
#[derive(Clone, Debug, thiserror::Error)]
#[error("data-{group}-{role}: {reason}")]
pub struct DataError {
    pub group: GroupId,
    pub role: Role,
    pub refusal: Refusal,
    pub reason: String,
}

#[derive(Default)]
struct Route {
    address: String,
    boot: u64,
    link: tokio::sync::Mutex<Option<Arc<Link>>>,
    /// Ends its connection, and the attempts that are under way.
    superseded: CancellationToken,
}

#[derive(Default)]
struct Group {
    epoch: u64,
    absent: Option<Role>,
    pool: String,
    is_down: bool,
    epoch_over: CancellationToken,
    routes: [Arc<Route>; Role::COUNT],
}

impl Group {
    fn reroute(&mut self, role: Role, address: String, boot: u64) {
        let route = Arc::new(Route { address, boot, ..Route::default() });
        std::mem::replace(&mut self.routes[role.index()], route).superseded.cancel();
    }
}

/// Called when a server has no room for a request, with the time of its first refusal. It waits, and then
/// says whether to ask again.
pub type AwaitSpace = Box<dyn Fn(Instant) -> BoxFuture<'static, bool> + Send + Sync>;

pub struct DataLinks {
    host: Arc<dyn Host>,
    cluster: String,
    /// For a client, its volume's root and the tokens of its files.
    volume: Option<(u64, Tokens)>,
    await_space: Option<AwaitSpace>,
    caller: u64,
    connections: AtomicU64,
    groups: Mutex<BTreeMap<GroupId, Group>>,
    /// Woken when a group goes down or comes up.
    turned: Notify,
}

impl DataLinks {
    pub fn new(host: Arc<dyn Host>, cluster: String) -> Self {
        Self {
            host,
            cluster,
            volume: None,
            await_space: None,
            caller: rand::random(),
            connections: AtomicU64::new(0),
            groups: Mutex::default(),
            turned: Notify::new(),
        }
    }

    pub fn for_volume(self, root: u64, tokens: Tokens) -> Self {
        Self { volume: Some((root, tokens)), ..self }
    }

    pub fn awaiting_space(self, await_space: AwaitSpace) -> Self {
        Self { await_space: Some(await_space), ..self }
    }

    /// Takes in a group's epoch and addresses. An address that is now unknown is kept.
    pub fn learn(&self, news: &GroupRoute) {
        let mut groups = self.groups.lock();
        let group = groups.entry(GroupId(news.id)).or_default();
        group.pool.clone_from(&news.pool);
        if news.is_down == Some(!group.is_down) {
            group.is_down = !group.is_down;
            self.turned.notify_waiters();
        }
        if news.epoch > group.epoch {
            group.epoch = news.epoch;
            group.absent = news.absent.and_then(Role::new);
            std::mem::take(&mut group.epoch_over).cancel();
            // Its connection may be stuck, with requests in it that must never land.
            if let Some(role) = group.absent {
                group.reroute(role, group.routes[role.index()].address.clone(), 0);
            }
        }
        for ((role, address), boot) in Role::all().zip(&news.addresses).zip(&news.boots) {
            let known = &group.routes[role.index()];
            if !address.is_empty() && (address, *boot) != (&known.address, known.boot) {
                group.reroute(role, address.clone(), *boot);
            }
        }
    }

    /// Whether the metadata service takes any of these groups to be unable to answer.
    pub fn is_down(&self, groups: &[GroupId]) -> bool {
        let known = self.groups.lock();
        groups.iter().any(|group| known.get(group).is_some_and(|group| group.is_down))
    }

    /// Waits for a condition on which groups are down.
    pub async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let turned = self.turned.notified();
            if holds() {
                return;
            }
            turned.await;
        }
    }

    /// `None` if one of the groups is down before the work is done.
    pub async fn unless_down<T>(&self, groups: &[GroupId], work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.until(|| self.is_down(groups)) => None,
            done = work => Some(done),
        }
    }

    /// Orders copies for reading: those that are up, then those in the zone, then those with no server out.
    pub(crate) fn distance(&self, groups: &[GroupId], zone: Option<&str>) -> (bool, bool, bool) {
        let known = self.groups.lock();
        let any = |holds: &dyn Fn(&Group) -> bool| groups.iter().any(|id| known.get(id).is_some_and(holds));
        (any(&|it| it.is_down), any(&|it| Some(&*it.pool) != zone), any(&|it| it.absent.is_some()))
    }

    /// Makes the calls that `plan` gives for the role that is absent, however long that takes.
    ///
    /// If the group's epoch changes first, it plans again and makes them all again.
    pub async fn call(
        &self,
        group: GroupId,
        plan: impl Fn(Option<Role>) -> Vec<Call>,
    ) -> Result<Answers, DataError> {
        loop {
            let (epoch, absent, epoch_over) = {
                let mut groups = self.groups.lock();
                let known = groups.entry(group).or_default();
                (known.epoch, known.absent, known.epoch_over.clone())
            };
            let calls = plan(absent).into_iter().map(|(role, operation, payload)| async move {
                Ok((role, self.call_at(epoch, (group, role), operation, &payload).await?))
            });
            if let Some(answers) = epoch_over.run_until_cancelled(try_join_all(calls)).await {
                return answers.map(|answers| Answers { epoch, absent, answers });
            }
        }
    }

    /// Asks the same of every server of a group but the absent one.
    pub async fn ask_all(&self, group: GroupId, operation: Operation) -> Result<Answers, DataError> {
        let call = |role| (role, operation.clone(), Vec::new());
        self.call(group, |absent| Role::all().filter(|role| Some(*role) != absent).map(call).collect()).await
    }

    /// Sends a request until it is answered at this epoch. Every request is safe to repeat.
    pub async fn call_at(
        &self,
        epoch: u64,
        (group, role): (GroupId, Role),
        operation: Operation,
        payload: &[Bytes],
    ) -> Result<Answer, DataError> {
        let tokens =
            self.volume.as_ref().and_then(|(_, tokens)| Some(tokens.of(&operation.touched()?.inodes)));
        let request =
            DataRequest { id: 0, epoch, operation: Some(operation), tokens: tokens.unwrap_or_default() };
        let mut pause = FIRST_PAUSE;
        let mut first_refused = None;
        loop {
            let obstacle = match self.attempt((group, role), request.clone(), payload).await {
                Ok((reply, payload)) if reply.refusal == Refusal::None as i32 => return Ok((reply, payload)),
                Ok((reply, _)) if reply.refusal() == Refusal::Retry => reply.reason,
                Ok((reply, _)) => {
                    if reply.refusal() == Refusal::NoSpace
                        && let Some(await_space) = &self.await_space
                        && await_space(*first_refused.get_or_insert_with(Instant::now)).await
                    {
                        continue;
                    }
                    return Err(DataError { group, role, refusal: reply.refusal(), reason: reply.reason });
                }
                Err(error) => error.to_string(),
            };
            if pause * 2 == LONGEST_PAUSE {
                tracing::warn!(%group, %role, obstacle, "waiting for a data server");
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Whether a server answers in time. If not, the next call makes a new connection.
    pub async fn ping(&self, server: (GroupId, Role), patience: Duration) -> bool {
        let ping = self.attempt(
            server,
            DataRequest { operation: Some(Operation::Ping(true)), ..DataRequest::default() },
            &[],
        );
        let is_answered = matches!(tokio::time::timeout(patience, ping).await, Ok(Ok(_)));
        if let Some(group) = self.groups.lock().get_mut(&server.0).filter(|_| !is_answered) {
            let Route { address, boot, .. } = &*group.routes[server.1.index()];
            group.reroute(server.1, address.clone(), *boot);
        }
        is_answered
    }

    async fn attempt(
        &self,
        (group, role): (GroupId, Role),
        request: DataRequest,
        payload: &[Bytes],
    ) -> io::Result<Answer> {
        let route = self.groups.lock().get(&group).map(|group| group.routes[role.index()].clone());
        let route = route.filter(|route| !route.address.is_empty());
        let route = route.ok_or_else(|| io::Error::other("it has not registered"))?;
        let attempt = async {
            let mut slot = route.link.lock().await;
            let link = match slot.as_ref().filter(|link| !link.is_closed()) {
                Some(link) => link.clone(),
                None => {
                    let cluster = self.cluster.clone();
                    let caller = self.caller;
                    let number = self.connections.fetch_add(1, Ordering::Relaxed);
                    let root = self.volume.as_ref().map_or(0, |(root, _)| *root);
                    let levels = Some(self.host.levels());
                    let greeting =
                        Greeting { cluster, group: group.0, role: role.into(), caller, number, root, levels };
                    let connection = self.host.connect(&route.address).await?;
                    slot.insert(Arc::new(Link::open(connection, greeting).await?)).clone()
                }
            };
            drop(slot);
            link.call(request, payload).await
        };
        let attempted = route.superseded.run_until_cancelled(attempt).await;
        attempted.unwrap_or_else(|| Err(io::Error::other("it has moved or restarted")))
    }
}
