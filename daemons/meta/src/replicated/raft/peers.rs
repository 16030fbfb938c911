//! What a replica knows of its shard's other replicas, and its own calls to them. Openraft's are in
//! `network`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::levels;
use cpfs_net::transport::{GRPC_MESSAGE_BYTES, Host};
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{
    DigestRequest, Empty, EnlistRequest, Levels, RaftLogId, ReadStateRequest, ReplicaDescription,
    SnapshotChunk, Verdict,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request, Status, Streaming};

use super::caution::{self, Caution};
use super::codec::{Coded, LogId};
use super::destination::Destination;
use super::followers::Followers;
use super::replica_of;
use crate::failure::Failure;
use crate::replicated::directory::SharedDirectory;
use crate::replicated::store::Store;

pub const CLUSTER_HEADER: &str = "cpfs-cluster";
const PAUSE: Duration = Duration::from_millis(100);

/// The shard's replicas, this one included, and what they have in common. The public fields never change.
pub struct Peers {
    /// This replica's number in Raft.
    pub node: u64,
    /// This replica's place in `addresses`.
    pub own: usize,
    pub addresses: Vec<String>,
    pub host: Arc<dyn Host>,
    /// The cluster's UUID. No call but `describe` is admitted until it is set.
    cluster: OnceLock<String>,
    /// Whether the cold start is over. It never goes back to false.
    serving: AtomicBool,
    pub directory: SharedDirectory,
    pub(super) store: Arc<Store>,
    /// There is one channel for each address.
    channels: Vec<Channel>,
    followers: Mutex<Followers>,
    caution: Mutex<Caution>,
}

impl Peers {
    pub fn new(
        node: u64,
        addresses: Vec<String>,
        channels: Vec<Channel>,
        host: Arc<dyn Host>,
        directory: SharedDirectory,
        store: Arc<Store>,
    ) -> Self {
        // A replica that has not joined a cluster has acknowledged nothing.
        let period = if directory.identity().cluster.is_empty() { Duration::ZERO } else { caution::PERIOD };
        let caution = Caution::new(addresses.len() - 1, Instant::now() + period);
        Self {
            node,
            own: replica_of(node),
            addresses,
            host,
            cluster: OnceLock::new(),
            serving: AtomicBool::new(false),
            directory,
            store,
            channels,
            followers: Mutex::default(),
            caution: Mutex::new(caution),
        }
    }

    /// The name that an administrator knows one of the shard's replicas by.
    pub fn name_of(&self, replica: usize) -> String {
        format!("meta-{}-{replica}", self.store.shard)
    }

    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.addresses.len()).filter(|replica| *replica != self.own)
    }

    /// The cluster's UUID, once it has been loaded. On any shard but 0, this is the UUID of its own Raft
    /// group.
    pub fn cluster(&self) -> Option<&str> {
        self.cluster.get().map(String::as_str)
    }

    /// Takes the cluster's UUID from the directory, unless it is known already. The directory must name one.
    pub fn load_cluster(&self) -> &str {
        self.cluster.get_or_init(|| self.stored_cluster())
    }

    /// The UUID that the directory has. It is empty until this replica has joined a cluster.
    pub(super) fn stored_cluster(&self) -> String {
        self.directory.identity().cluster
    }

    /// Whether the cold start is over. Followers learn it from the leader's appends.
    pub fn is_serving(&self) -> bool {
        self.serving.load(Ordering::Relaxed)
    }

    pub fn mark_serving(&self) {
        self.serving.store(true, Ordering::Relaxed);
    }

    /// The disk that has this replica's directory.
    pub fn disk(&self) -> Arc<dyn Disk> {
        self.directory.disk().clone()
    }

    /// The feature level of the rows here.
    pub(super) fn level(&self) -> io::Result<u32> {
        self.store.rows.read().level()
    }

    /// The feature levels that this replica states to the others.
    pub fn own_levels(&self) -> Levels {
        Levels { stored: self.directory.level(), ..self.host.levels() }
    }

    /// The feature levels that a node states, if it follows this one.
    pub fn levels_of(&self, node: u64) -> Option<Levels> {
        self.followers().reply_of(node).map(|reply| reply.levels)
    }

    /// Whether a node has lately taken an append from this one.
    pub fn follows(&self, node: u64) -> bool {
        self.levels_of(node).is_some()
    }

    /// Take no other lock while holding this one.
    pub fn followers(&self) -> MutexGuard<'_, Followers> {
        self.followers.lock()
    }

    /// Whether this replica may support a candidate whose log ends here. See `caution.rs`.
    pub fn may_support(&self, last: Option<LogId>) -> bool {
        self.caution.lock().allows(last, Instant::now())
    }

    /// Whether this replica may take entries from a leader of this term.
    pub fn may_follow(&self, term: u64) -> bool {
        self.caution.lock().allows_leader(term, Instant::now())
    }

    pub(super) fn caution(&self) -> MutexGuard<'_, Caution> {
        self.caution.lock()
    }

    /// Asks each other replica where its log ends, until it answers or that no longer matters.
    pub async fn learn_log_ends(&self) {
        let learn = async |replica| loop {
            if let Ok(description) = self.describe(replica).await {
                // The log of another cluster says nothing of this one.
                let last = description.last.filter(|_| description.cluster == self.stored_cluster());
                return self.caution.lock().note_end(replica, Coded::decode(last), Instant::now());
            }
            sleep(PAUSE).await;
        };
        timeout(caution::PERIOD, futures::future::join_all(self.others().map(learn))).await.ok();
    }

    pub(super) async fn describe(&self, replica: usize) -> Result<ReplicaDescription, Failure> {
        Ok(self.client(replica)?.describe(Empty {}).await?.into_inner())
    }

    pub(super) async fn enlist_with(&self, replica: usize, request: EnlistRequest) -> Result<(), Failure> {
        self.client(replica)?.enlist(self.request(request)).await?;
        Ok(())
    }

    /// The digest of a node's state as it was at the `compare` command with this index.
    ///
    /// Fails with [`Failure::Damaged`] if that node cannot read its store.
    pub async fn fetch_digest(&self, node: u64, index: u64) -> Result<Bytes, Failure> {
        let request = self.request_to(node, levels::FIRST, DigestRequest { index });
        match self.client(replica_of(node))?.digest(request).await {
            Ok(reply) => Ok(reply.into_inner().digest),
            Err(status) if status.code() == Code::DataLoss => {
                Err(Failure::Damaged(status.message().to_owned()))
            }
            Err(status) => Err(status.into()),
        }
    }

    /// Tells a node that it differs from the majority. Returns once its state has been replaced.
    pub async fn tell_verdict(&self, node: u64, verdict: Verdict) -> Result<(), Failure> {
        let request = self.request_to(node, levels::FIRST, verdict);
        self.client(replica_of(node))?.replace(request).await?;
        Ok(())
    }

    /// Asks a replica for its rows, which must include the committed entry `least`.
    pub async fn read_state(
        &self,
        replica: usize,
        least: Option<RaftLogId>,
    ) -> Result<Streaming<SnapshotChunk>, Failure> {
        let mut client = self.client(replica)?.max_decoding_message_size(GRPC_MESSAGE_BYTES);
        Ok(client.read_state(self.request(ReadStateRequest { least })).await?.into_inner())
    }

    pub(super) fn client(&self, replica: usize) -> Result<ReplicationClient<Channel>, Status> {
        let channel =
            self.channels.get(replica).ok_or_else(|| Status::unavailable("it is not among the peers"))?;
        Ok(ReplicationClient::new(channel.clone()))
    }

    /// Addresses a call to one node. `level` is the newest that the entries or rows in the call may be of.
    pub(super) fn request_to<Message>(&self, node: u64, level: u32, message: Message) -> Request<Message> {
        let mut request = self.request(message);
        Destination { node, level }.write(request.metadata_mut());
        request
    }

    /// Addresses a call to any node of this cluster.
    fn request<Message>(&self, message: Message) -> Request<Message> {
        let mut request = Request::new(message);
        if let Some(cluster) = self.cluster().and_then(|cluster| cluster.parse().ok()) {
            request.metadata_mut().insert(CLUSTER_HEADER, cluster);
        }
        request
    }
}
