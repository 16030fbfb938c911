//! The network and the threads that a daemon runs on. A simulation hands in its own.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use cpfs_layout::levels;
use cpfs_layout::limits::CONNECTION_CALLS;
use cpfs_proto::Levels;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Semaphore, oneshot};

use crate::pki::Identity;
use crate::runtime::socket::ListenError;

/// A stream of incoming connections. It ends only if it cannot be used at all.
pub type Listener = BoxStream<'static, Connection>;

/// The machine that a program runs on: its network and its threads.
pub trait Host: Send + Sync {
    /// Connects to the server at `HOST:PORT`.
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>>;
    /// Listens, and returns the bound address too.
    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError>;
    /// Starts work that blocks.
    fn offload(&self, work: Box<dyn FnOnce() + Send>);
    /// Runs a task that blocks now and then, where it holds up only the tasks that it spawns.
    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>>;
    /// The feature levels that the program supports. A simulation can make it act as an earlier release.
    fn levels(&self) -> Levels {
        Levels { oldest: levels::FIRST, newest: levels::NEWEST, stored: 0 }
    }
}

impl dyn Host {
    /// Runs work that blocks, and waits for it.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (done, result) = oneshot::channel();
        self.offload(Box::new(move || drop(done.send(work()))));
        result.await.map_err(io::Error::other)?
    }
}

/// The sender of a gRPC request. It is among the request's extensions.
#[derive(Clone, Debug)]
pub struct Caller {
    pub address: Option<SocketAddr>,
    pub identity: Identity,
    /// See [`Connection::is_excess`].
    pub is_excess: bool,
    /// Permits for calls in progress, shared by all the calls on the connection.
    pub calls: Arc<Semaphore>,
}

/// A byte stream to a peer whose identity is known.
pub struct Connection {
    pub reader: Box<dyn AsyncRead + Send + Unpin>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
    pub peer: Option<SocketAddr>,
    /// What the other end has proved itself to be.
    pub identity: Identity,
    /// The connection is over a limit, and lasts only long enough for the caller to be told so.
    pub is_excess: bool,
}

impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        let calls = Arc::new(Semaphore::new(CONNECTION_CALLS));
        Caller { address: self.peer, identity: self.identity, is_excess: self.is_excess, calls }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.writer.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(context)
    }
}
