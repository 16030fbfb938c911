//! The connections to the siblings.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::{GroupId, Role};
use cpfs_net::striping::{Answer, DataLinks};
use cpfs_net::transport::Host;
use cpfs_proto::GroupRoute;
use cpfs_proto::data_request::Operation;

use crate::metrics::operation_name;

const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

/// The kind of a peer call, which chooses its connection.
///
/// A reconstruction waits for reads of columns, and those wait for deltas. Each kind has a connection of its own, so
/// that none can fill the one that it is waiting on.
#[derive(Clone, Copy)]
pub enum Traffic {
    Deltas,
    /// Reads of columns, and listings.
    Queries,
    Reconstructions,
    /// Waits for deltas, which reads of parity wait for in their turn.
    Evening,
}

/// One connection to each sibling for each kind of [`Traffic`]. They outlast epochs.
pub struct Connections([DataLinks; 4]);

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

    /// Asks a sibling until it answers.
    pub async fn call(
        &self,
        traffic: Traffic,
        epoch: u64,
        sibling: (GroupId, Role),
        operation: Operation,
    ) -> Answer {
        let (_, role) = sibling;
        loop {
            tracing::debug!(%role, epoch, operation = operation_name(&operation), "calling a sibling");
            match self.0[traffic as usize].call_at(epoch, sibling, operation.clone(), &[]).await {
                Ok(answer) => return answer,
                Err(error) => log_and_pause(role, &error.reason).await,
            }
        }
    }
}

pub async fn log_and_pause(role: Role, reason: &str) {
    tracing::error!(%role, reason, "a sibling does not do its part; trying again");
    tokio::time::sleep(REFUSAL_PAUSE).await;
}
