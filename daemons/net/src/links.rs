//! Calls to data servers by group and role, which wait out restarts and changes of address.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, Greeting, GroupRoute, Refusal};
use parking_lot::Mutex;

use crate::link::Link;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

/// A refusal that asking again will not change.
#[derive(Clone, Debug, thiserror::Error)]
#[error("data-{group}-{role}: {reason}")]
pub struct DataError {
    pub group: GroupId,
    pub role: Role,
    pub refusal: Refusal,
    pub reason: String,
}

#[derive(Clone, Default)]
struct Route {
    epoch: u64,
    address: String,
    link: Arc<tokio::sync::Mutex<Option<Arc<Link>>>>,
}

pub struct DataLinks {
    cluster: String,
    caller: u64,
    routes: Mutex<BTreeMap<(GroupId, Role), Route>>,
}

impl DataLinks {
    pub fn new(cluster: String) -> Self {
        Self { cluster, caller: rand::random(), routes: Mutex::default() }
    }

    /// Takes in a group's epoch and addresses. An address that is now unknown is kept.
    pub fn learn(&self, group: &GroupRoute) {
        let mut routes = self.routes.lock();
        for (role, address) in Role::all().zip(&group.addresses) {
            let route = routes.entry((GroupId(group.id), role)).or_default();
            route.epoch = route.epoch.max(group.epoch);
            if !address.is_empty() {
                route.address.clone_from(address);
            }
        }
    }

    /// Sends a request until it is answered, however long that takes. Every request is safe to repeat.
    pub async fn call(
        &self,
        (group, role): (GroupId, Role),
        operation: Operation,
        payload: &[Bytes],
    ) -> Result<(DataReply, Bytes), DataError> {
        let mut pause = FIRST_PAUSE;
        loop {
            let obstacle = match self.attempt(group, role, operation.clone(), payload).await {
                Ok((reply, payload)) if reply.refusal == Refusal::None as i32 => return Ok((reply, payload)),
                Ok((reply, _)) if reply.refusal() == Refusal::Retry => reply.reason,
                Ok((reply, _)) => {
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

    async fn attempt(
        &self,
        group: GroupId,
        role: Role,
        operation: Operation,
        payload: &[Bytes],
    ) -> io::Result<(DataReply, Bytes)> {
        let route = || {
            let route =
                self.routes.lock().get(&(group, role)).filter(|route| !route.address.is_empty()).cloned();
            route.ok_or_else(|| io::Error::other("it has not registered"))
        };
        let Route { epoch, link: slot, .. } = route()?;
        let mut slot = slot.lock().await;
        let link = match slot.as_ref().filter(|link| !link.is_closed()) {
            Some(link) => link.clone(),
            None => {
                let greeting = Greeting {
                    cluster: self.cluster.clone(),
                    group: group.0,
                    role: role.into(),
                    caller: self.caller,
                };
                // The address may have changed while earlier callers tried the old one.
                slot.insert(Arc::new(Link::open(&route()?.address, greeting).await?)).clone()
            }
        };
        drop(slot);
        link.call(epoch, operation, payload).await
    }
}
