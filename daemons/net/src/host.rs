//! The network and the threads that a daemon runs on. A simulation hands in its own.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use crate::socket::{self, ListenError};

/// Connections as they come. It ends only if it cannot be used at all.
pub type Listener = BoxStream<'static, Connection>;

pub trait Host: Send + Sync {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>>;
    /// Returns the bound address too.
    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError>;
    /// Starts work that blocks.
    fn offload(&self, work: Box<dyn FnOnce() + Send>);
    /// Runs a task that blocks now and then, where it holds up only the tasks that it spawns.
    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>>;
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

/// This machine.
pub struct LocalHost;

impl LocalHost {
    pub fn shared() -> Arc<dyn Host> {
        Arc::new(Self)
    }
}

impl Host for LocalHost {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        let address = address.to_owned();
        async move { socket::connect(&address).await.map(Connection::from) }.boxed()
    }

    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError> {
        let (listener, bound) = socket::listen(address)?;
        let listener = listener.into_std().map_err(|cause| ListenError { address, cause })?;
        // It joins the runtime that first polls it, and so do its connections.
        let joined = stream::once(async { stream::iter(TcpListener::from_std(listener)) }).flatten();
        let accept = |listener| async { Some((socket::accept(&listener).await.into(), listener)) };
        Ok((joined.flat_map(move |listener| stream::unfold(listener, accept)).boxed(), bound))
    }

    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>> {
        let run = || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(task);
        tokio::task::spawn_blocking(run).map(|joined| joined?).boxed()
    }
}

/// Where a gRPC request came from. It is among the request's extensions.
#[derive(Clone, Copy, Debug)]
pub struct Caller(pub Option<SocketAddr>);

pub struct Connection {
    pub reader: Box<dyn AsyncRead + Send + Unpin>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
    pub peer: Option<SocketAddr>,
}

impl From<TcpStream> for Connection {
    fn from(stream: TcpStream) -> Self {
        let (peer, (reader, writer)) = (stream.peer_addr().ok(), stream.into_split());
        Self { reader: Box::new(reader), writer: Box::new(writer), peer }
    }
}

impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        Caller(self.peer)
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
