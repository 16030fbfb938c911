//! The way from a server's port to the present opening of its files. See `tenancy.rs`.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use cpfs_net::transport::{Connection, Listener};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

/// A switch for a server's connections. While it is closed, there are none.
#[derive(Default)]
pub struct Entrance(Mutex<Option<Opening>>);

struct Opening {
    connections: mpsc::UnboundedSender<Connection>,
    closed: CancellationToken,
}

/// A connection's reader, which fails once the entrance has been closed.
struct Reader {
    inner: Box<dyn AsyncRead + Send + Unpin>,
    closed: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Entrance {
    /// Passes on each connection, for as long as this runs.
    pub async fn admit_from(&self, mut listener: Listener) {
        while let Some(connection) = listener.next().await {
            if let Some(Opening { connections, closed }) = &*self.0.lock() {
                let closed = Box::pin(closed.clone().cancelled_owned());
                let reader = Box::new(Reader { inner: connection.reader, closed });
                connections.send(Connection { reader, ..connection }).ok();
            }
        }
        std::future::pending().await
    }

    /// The connections from now until the next `close`.
    pub fn open(&self) -> Listener {
        let (connections, listener) = mpsc::unbounded_channel();
        *self.0.lock() = Some(Opening { connections, closed: CancellationToken::new() });
        UnboundedReceiverStream::new(listener).boxed()
    }

    /// Ends every connection, so that callers stop reaching the services that held the old files.
    pub fn close(&self) {
        if let Some(opening) = self.0.lock().take() {
            opening.closed.cancel();
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.closed.as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}
