//! What is known of each group: its epoch, its servers' addresses, and whether it is down.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cpfs_layout::{GroupId, Presence, Role};
use cpfs_proto::GroupRoute;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio_util::sync::CancellationToken;

use super::link::Link;

/// The routes to every group that the metadata service has told us of.
#[derive(Default)]
pub(super) struct RouteTable {
    groups: Mutex<BTreeMap<GroupId, Group>>,
    /// Woken when a group goes down or comes up.
    down_changed: Notify,
}

/// What is known of one group.
#[derive(Default)]
struct Group {
    /// Its number never falls.
    epoch: Epoch,
    pool: String,
    is_down: bool,
    routes: [Arc<Route>; Role::MOST],
}

/// One epoch of a group. The number is 0 until the group is heard of.
#[derive(Clone, Default)]
pub(super) struct Epoch {
    pub number: u64,
    pub presence: Presence,
    /// Cancelled when a later epoch is learned.
    pub over: CancellationToken,
}

/// The way to one server's process. A change of address or process makes a new route.
#[derive(Default)]
pub(super) struct Route {
    /// Empty until the server has registered.
    address: String,
    /// The number that the process drew when it started, or 0 if that is not known.
    boot: u64,
    /// Held while connecting, so that calls share one link.
    link: tokio::sync::Mutex<Option<Arc<Link>>>,
    /// Cancelled when the route is replaced. That ends the attempts that are under way, and so its link.
    superseded: CancellationToken,
}

/// How poor a copy is to read from. The least is the best, and earlier fields count for more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Distance {
    is_down: bool,
    is_outside_zone: bool,
    has_absent_server: bool,
}

impl RouteTable {
    /// Takes in a group's epoch and addresses. An address that is now unknown is kept.
    pub fn learn(&self, news: &GroupRoute) {
        let id = GroupId(news.id);
        let presence = news.presence();
        let mut groups = self.groups.lock();
        let group = groups.entry(id).or_default();
        group.pool.clone_from(&news.pool);
        if let Some(is_down) = news.is_down
            && is_down != group.is_down
        {
            tracing::debug!(group = %id, is_down, "a group went down or came up");
            group.is_down = is_down;
            self.down_changed.notify_waiters();
        }
        if news.epoch > group.epoch.number {
            tracing::debug!(group = %id, epoch = news.epoch, absent = ?presence.absent, "learned a group's epoch");
            group.begin_epoch(news.epoch, presence);
        }
        for ((role, address), &boot) in presence.code.roles().zip(&news.addresses).zip(&news.boots) {
            let known = &group.routes[role.index()];
            if !address.is_empty() && (*address != known.address || boot != known.boot) {
                tracing::debug!(group = %id, %role, address, boot, "learned a data server's route");
                group.reroute(role, address.clone(), boot);
            }
        }
    }

    /// The latest epoch that is known of a group.
    pub fn epoch(&self, group: GroupId) -> Epoch {
        self.groups.lock().entry(group).or_default().epoch.clone()
    }

    /// The route to a server. `None` until it has registered.
    pub fn route(&self, group: GroupId, role: Role) -> Option<Arc<Route>> {
        let route = self.groups.lock().get(&group)?.routes[role.index()].clone();
        if route.address.is_empty() { None } else { Some(route) }
    }

    /// Ends the link to a server and the attempts on it, so that the next attempt connects afresh.
    pub fn disconnect(&self, group: GroupId, role: Role) {
        if let Some(group) = self.groups.lock().get_mut(&group) {
            let Route { address, boot, .. } = &*group.routes[role.index()];
            group.reroute(role, address.clone(), *boot);
        }
    }

    /// Whether any of these groups is down.
    pub fn is_down(&self, groups: &[GroupId]) -> bool {
        let known = self.groups.lock();
        groups.iter().any(|group| known.get(group).is_some_and(|group| group.is_down))
    }

    /// Completes when a group next goes down or comes up.
    pub fn down_changed(&self) -> Notified<'_> {
        self.down_changed.notified()
    }

    /// The distance of a copy on these groups from a reader in this zone.
    pub fn distance(&self, groups: &[GroupId], zone: Option<&str>) -> Distance {
        let known = self.groups.lock();
        let mut distance = Distance::default();
        for group in groups.iter().filter_map(|id| known.get(id)) {
            distance.is_down |= group.is_down;
            distance.is_outside_zone |= Some(&*group.pool) != zone;
            distance.has_absent_server |= !group.epoch.presence.absent.is_empty();
        }
        distance
    }
}

impl Group {
    fn begin_epoch(&mut self, number: u64, presence: Presence) {
        debug_assert!(number > self.epoch.number, "a group's epoch only rises");
        let epoch = Epoch { number, presence, over: CancellationToken::new() };
        std::mem::replace(&mut self.epoch, epoch).over.cancel();
        // An absent server's link may be stuck, with requests in it that must never arrive.
        for role in presence.absent.iter() {
            self.reroute(role, self.routes[role.index()].address.clone(), 0);
        }
    }

    fn reroute(&mut self, role: Role, address: String, boot: u64) {
        let route = Arc::new(Route { address, boot, ..Route::default() });
        std::mem::replace(&mut self.routes[role.index()], route).superseded.cancel();
    }
}

impl Route {
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The link to the server. If none is open, `open` makes one while other callers wait.
    pub async fn link<Opening: Future<Output = io::Result<Link>>>(
        &self,
        open: impl FnOnce() -> Opening,
    ) -> io::Result<Arc<Link>> {
        let mut current = self.link.lock().await;
        if let Some(link) = &*current
            && !link.is_closed()
        {
            return Ok(link.clone());
        }
        let link = Arc::new(open().await?);
        *current = Some(link.clone());
        Ok(link)
    }

    /// Runs an attempt. It is dropped, and gives `None`, if the route is replaced first.
    pub fn unless_superseded<T>(&self, attempt: impl Future<Output = T>) -> impl Future<Output = Option<T>> {
        self.superseded.run_until_cancelled(attempt)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: GroupId = GroupId(0);

    fn news(epoch: u64) -> GroupRoute {
        let addresses = Role::all().map(|role| format!("data-{role}:1")).collect();
        GroupRoute { epoch, addresses, boots: vec![7; Role::COUNT], ..GroupRoute::default() }
    }

    /// The roles whose routes a change to a table at epoch 2 replaces.
    fn superseded_by(change: impl FnOnce(&RouteTable)) -> Vec<usize> {
        let table = RouteTable::default();
        table.learn(&news(2));
        let routes: Vec<_> = Role::all().map(|role| table.route(GROUP, role).unwrap()).collect();
        change(&table);
        (0..Role::COUNT).filter(|index| routes[*index].superseded.is_cancelled()).collect()
    }

    #[test]
    fn a_route_is_replaced_only_when_its_server_moves_restarts_is_absent_or_is_disconnected() {
        assert!(superseded_by(|table| table.learn(&news(3))).is_empty());
        let mut changed = news(2);
        changed.addresses[0] = "elsewhere:1".to_owned();
        changed.addresses[1].clear();
        changed.boots[2] = 8;
        assert_eq!(superseded_by(|table| table.learn(&changed)), [0, 2]);
        assert_eq!(superseded_by(|table| table.learn(&GroupRoute { absent: Some(3), ..news(3) })), [3]);
        assert_eq!(superseded_by(|table| table.disconnect(GROUP, Role::new(4).unwrap())), [4]);
    }

    #[test]
    fn only_a_later_epoch_ends_the_known_one() {
        let table = RouteTable::default();
        table.learn(&news(2));
        let epoch = table.epoch(GROUP);
        table.learn(&GroupRoute { absent: Some(1), ..news(1) });
        table.learn(&news(2));
        assert!(!epoch.over.is_cancelled());
        assert!(table.epoch(GROUP).presence.absent.is_empty());
        table.learn(&news(3));
        assert!(epoch.over.is_cancelled());
    }

    #[test]
    fn a_copy_that_is_up_is_nearest_then_one_in_the_zone_then_one_with_all_its_servers() {
        let table = RouteTable::default();
        let group = |id, pool: &str| GroupRoute { id, pool: pool.to_owned(), ..news(1) };
        table.learn(&group(0, "here"));
        table.learn(&GroupRoute { absent: Some(0), ..group(1, "here") });
        table.learn(&group(2, "there"));
        table.learn(&GroupRoute { is_down: Some(true), ..group(3, "here") });
        let distances = [0, 1, 2, 3].map(|id| table.distance(&[GroupId(id)], Some("here")));
        assert!(distances.is_sorted_by(|one, next| one < next), "{distances:?}");
    }
}
