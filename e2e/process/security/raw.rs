//! Callers that say what the real client never would.

use bytes::Bytes;
use cpfs_net::config::Config;
use cpfs_net::transport::frame::{FRAME_BYTES, Frames, Outgoing};
use cpfs_net::transport::{Connection, LocalHost};
use cpfs_proto::client_message::Kind as Said;
use cpfs_proto::metadata_client::MetadataClient;
use cpfs_proto::server_message::Kind as Heard;
use cpfs_proto::*;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

const LEVELS: Levels = Levels { oldest: 1, newest: cpfs_layout::levels::NEWEST, stored: 0 };

pub fn channel(config: &Config) -> Channel {
    cpfs_net::transport::channel(&LocalHost::with(config.credential.clone()), &config.meta[0]).unwrap()
}

/// A session with the metadata service, on which a test sends any message that it likes.
pub struct Session {
    pub id: SessionId,
    pub group: GroupRoute,
    outgoing: mpsc::UnboundedSender<ClientMessage>,
    incoming: Streaming<ServerMessage>,
    last_request: u64,
}

impl Session {
    pub async fn open(config: &Config, volume: &str) -> Result<Self, Status> {
        let request = OpenSessionRequest { volume: volume.to_owned(), shard: 0, levels: Some(LEVELS) };
        Self::attach(config, MetadataClient::new(channel(config)).open_session(request).await?.into_inner())
            .await
    }

    pub async fn attach(config: &Config, id: SessionId) -> Result<Self, Status> {
        let (outgoing, stream) = mpsc::unbounded_channel();
        let hello = Hello {
            cluster: id.cluster.clone(),
            session: id.session,
            number: 1 << 60,
            levels: Some(LEVELS),
            ..Hello::default()
        };
        outgoing.send(ClientMessage { kind: Some(Said::Hello(hello)) }).unwrap();
        let incoming = MetadataClient::new(channel(config))
            .attach(UnboundedReceiverStream::new(stream))
            .await?
            .into_inner();
        let mut session = Self { id, group: GroupRoute::default(), outgoing, incoming, last_request: 0 };
        session.call(request::Operation::GetUsage(true)).await;
        Ok(session)
    }

    /// Returns false if the stream has ended.
    pub fn send(&mut self, operation: request::Operation) -> bool {
        self.last_request += 1;
        let request = Request { id: self.last_request, answered_below: 0, operation: Some(operation) };
        self.outgoing.send(ClientMessage { kind: Some(Said::Request(request)) }).is_ok()
    }

    pub async fn reply(&mut self) -> Result<Reply, Status> {
        loop {
            match self.incoming.message().await?.and_then(|message| message.kind).unwrap() {
                Heard::Reply(reply) => return Ok(reply),
                Heard::Map(mut map) => self.group = map.groups.remove(0),
                Heard::Invalidate(it) => {
                    self.outgoing.send(ClientMessage { kind: Some(Said::Invalidated(it.id)) }).unwrap()
                }
                _ => {}
            }
        }
    }

    pub async fn call(&mut self, operation: request::Operation) -> Reply {
        self.send(operation);
        self.reply().await.unwrap()
    }

    /// The inode and the token of a file in the root.
    pub async fn find(&mut self, name: &'static str) -> (u64, Bytes) {
        let reply = self
            .call(request::Operation::Lookup(Entry { directory: self.id.root, name: name.into(), inode: 0 }))
            .await;
        (reply.handed_out, reply.inodes.last().unwrap().token.clone())
    }

    /// To the server that has a file's first bytes, greeted as a client of the volume with this root.
    pub async fn data_link(&self, config: &Config, root: u64, inode: u64) -> DataLink {
        let role = (inode % 5) as u32;
        let host = LocalHost::with(config.credential.clone());
        let connection = host.connect(&self.group.addresses[role as usize]).await.unwrap();
        let mut link = DataLink { connection, epoch: self.group.epoch };
        let caller = rand::random();
        let greeting = Greeting {
            cluster: self.id.cluster.clone(),
            group: 0,
            role,
            caller,
            number: 0,
            root,
            levels: Some(LEVELS),
        };
        assert_eq!(
            link.call(data_request::Operation::Greeting(greeting), &[], b"").await.0.refusal(),
            Refusal::None
        );
        link
    }
}

pub fn mutation(change: mutation::Change) -> request::Operation {
    request::Operation::Mutation(Mutation {
        now: Some(Time::now()),
        change: Some(change),
        ..Mutation::default()
    })
}

pub fn read(inode: u64, length: u32) -> data_request::Operation {
    data_request::Operation::Read(Read { inode, offset: 0, length, lease_generation: 1 << 40 })
}

/// A connection to a data server, on which a test sends any request that it likes.
pub struct DataLink {
    connection: Connection,
    epoch: u64,
}

impl DataLink {
    pub fn frame(&self, operation: data_request::Operation, tokens: &[Bytes], payload: &[u8]) -> Vec<u8> {
        let request =
            DataRequest { id: 1, epoch: self.epoch, operation: Some(operation), tokens: tokens.to_vec() };
        Outgoing::new(&request, &[Bytes::copy_from_slice(payload)]).as_ref().concat()
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.connection.writer.write_all(bytes).await.unwrap();
        self.connection.writer.flush().await.unwrap();
    }

    /// `None` once the server has closed the connection.
    pub async fn reply(&mut self) -> Option<(DataReply, Bytes)> {
        Frames::new(&mut self.connection.reader, FRAME_BYTES).next().await.ok()?
    }

    /// It asks again while the server has not heard of a new volume.
    pub async fn call(
        &mut self,
        operation: data_request::Operation,
        tokens: &[Bytes],
        payload: &[u8],
    ) -> (DataReply, Bytes) {
        loop {
            self.send(&self.frame(operation.clone(), tokens, payload)).await;
            match self.reply().await.unwrap() {
                (reply, _) if reply.reason.contains("not heard of the volume") => {}
                answer => return answer,
            }
        }
    }

    pub async fn denies(&mut self, operation: data_request::Operation, tokens: &[Bytes], words: &str) {
        let (reply, payload) = self.call(operation.clone(), tokens, b"").await;
        assert!(
            reply.refusal() == Refusal::Denied && reply.reason.contains(words) && payload.is_empty(),
            "{operation:?}: {reply:?}"
        );
    }
}
