//! Byte streams that behave as TCP does under delay, partition and reset.
//!
//! Messages are repeated the way they are in life: a request arrives, its reply is lost with the
//! connection, and it is sent again. What was held up on an old connection can arrive after that.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use cpfs_net::pki::Identity;
use cpfs_net::transport::Connection;
use futures::channel::mpsc;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::chance::{among, one_in};

/// A machine, by the last byte of its address.
pub type Node = u8;
/// Whether a process is still running.
pub type Life = Arc<dyn Fn() -> bool + Send + Sync>;

/// As the servers set it on their sockets.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);

pub fn address(node: Node) -> SocketAddr {
    ([127, 0, 0, node], 7400).into()
}

/// The bytes in flight in one direction of a connection.
#[derive(Default)]
struct Pipe {
    chunks: VecDeque<(Instant, Bytes)>,
    is_closed: bool,
    is_reset: bool,
    reader: Option<Waker>,
}

impl Pipe {
    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

/// The network's listeners, connections and faults.
#[derive(Default)]
struct State {
    /// Since when nothing has passed from one to the other.
    blocked: BTreeMap<(Node, Node), Instant>,
    /// The longest delay of a machine's messages, in milliseconds.
    slow: BTreeMap<Node, u64>,
    listeners: BTreeMap<Node, (Life, mpsc::UnboundedSender<Connection>)>,
    pipes: Vec<(Node, Node, Weak<Mutex<Pipe>>)>,
}

/// The simulated network. Clones share it.
#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<State>>);

impl Network {
    pub fn listen(&self, node: Node, life: Life) -> mpsc::UnboundedReceiver<Connection> {
        let (sender, connections) = mpsc::unbounded();
        self.0.lock().listeners.insert(node, (life, sender));
        connections
    }

    /// `None` if the attempt goes unanswered.
    pub fn connect(
        &self,
        from: Node,
        identity: Identity,
        life: &Life,
        to: Node,
    ) -> Option<io::Result<Connection>> {
        if self.blocked_since(from, to).or(self.blocked_since(to, from)).is_some() {
            return None;
        }
        let Some((other_life, listener)) =
            self.0.lock().listeners.get(&to).filter(|(life, _)| life()).cloned()
        else {
            return Some(Err(ErrorKind::ConnectionRefused.into()));
        };
        let there = Arc::<Mutex<Pipe>>::default();
        let back = Arc::<Mutex<Pipe>>::default();
        let mut state = self.0.lock();
        state.pipes.retain(|(.., pipe)| pipe.strong_count() > 0);
        state.pipes.extend([(from, to, Arc::downgrade(&there)), (to, from, Arc::downgrade(&back))]);
        drop(state);
        let end = |own, peer, life: &Life, incoming: &Arc<Mutex<Pipe>>, outgoing: &Arc<Mutex<Pipe>>| {
            let half = |pipe: &Arc<Mutex<Pipe>>| Half {
                network: self.clone(),
                own,
                peer,
                life: life.clone(),
                pipe: pipe.clone(),
            };
            let reader = Reader(half(incoming), Box::pin(sleep_until(Instant::now())));
            Connection {
                reader: Box::new(reader),
                writer: Box::new(Writer(half(outgoing))),
                peer: Some(address(peer)),
                identity: if peer == from { identity } else { Identity::Server },
                is_excess: false,
            }
        };
        let accepted = listener.unbounded_send(end(to, from, &other_life, &there, &back));
        Some(
            accepted
                .map(|()| end(from, to, life, &back, &there))
                .map_err(|_| ErrorKind::ConnectionRefused.into()),
        )
    }

    pub fn block(&self, from: Node, to: Node) {
        self.0.lock().blocked.entry((from, to)).or_insert_with(Instant::now);
        self.each_pipe(|_, _, _| {});
    }

    pub fn slow_down(&self, node: Node, longest_ms: u64) {
        self.0.lock().slow.insert(node, longest_ms);
    }

    pub fn heal(&self) {
        self.0.lock().blocked.clear();
        self.0.lock().slow.clear();
        self.each_pipe(|_, _, _| {});
    }

    /// Ends a machine's connections. What it has sent may still arrive; nothing more reaches it.
    pub fn disconnect(&self, node: Node) {
        self.each_pipe(|from, to, pipe| {
            pipe.is_reset |= to == node;
            if from == node {
                pipe.is_closed = true;
                if one_in(2) {
                    pipe.chunks.truncate(among(0..pipe.chunks.len() as u64 + 1) as usize);
                }
            }
        });
    }

    fn each_pipe(&self, mut change: impl FnMut(Node, Node, &mut Pipe)) {
        let pipes = self.0.lock().pipes.clone();
        for (from, to, pipe) in pipes {
            if let Some(pipe) = pipe.upgrade() {
                pipe.lock().change(|pipe| change(from, to, pipe));
            }
        }
    }

    fn blocked_since(&self, from: Node, to: Node) -> Option<Instant> {
        self.0.lock().blocked.get(&(from, to)).copied()
    }

    fn delay(&self, from: Node, to: Node) -> Duration {
        let state = self.0.lock();
        let slow = state.slow.get(&from).or(state.slow.get(&to)).filter(|_| one_in(3));
        Duration::from_millis(among(0..slow.copied().unwrap_or(3)))
    }
}

/// One end of a pipe.
struct Half {
    network: Network,
    own: Node,
    peer: Node,
    life: Life,
    pipe: Arc<Mutex<Pipe>>,
}

/// The reading side of a connection.
struct Reader(Half, Pin<Box<Sleep>>);
/// The writing side of a connection.
struct Writer(Half);

impl AsyncRead for Reader {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self(Half { network, own, peer, life, pipe }, timer) = self.get_mut();
        let mut pipe = pipe.lock();
        let inward = network.blocked_since(*peer, *own);
        let timeout = inward.or(network.blocked_since(*own, *peer)).map(|since| since + SILENCE_TIMEOUT);
        loop {
            let now = Instant::now();
            pipe.is_reset |= !life() || timeout.is_some_and(|timeout| timeout <= now);
            if pipe.is_reset {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            let is_at_end = pipe.is_closed && pipe.chunks.is_empty();
            let due = match pipe.chunks.front_mut() {
                _ if inward.is_some() => None,
                _ if is_at_end => return Poll::Ready(Ok(())),
                Some((due, bytes)) if *due <= now => {
                    let length = bytes.len().min(buffer.remaining());
                    buffer.put_slice(&bytes[..length]);
                    bytes.advance(length);
                    pipe.chunks.pop_front_if(|(_, bytes)| bytes.is_empty());
                    return Poll::Ready(Ok(()));
                }
                next => next.map(|(due, _)| *due),
            };
            pipe.reader = Some(context.waker().clone());
            let Some(until) = due.into_iter().chain(timeout).min() else { return Poll::Pending };
            timer.as_mut().reset(until);
            ready!(timer.as_mut().poll(context));
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.pipe.lock().change(|pipe| (pipe.is_reset, pipe.chunks) = (true, VecDeque::new()));
    }
}

impl AsyncWrite for Writer {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Half { network, own, peer, life, pipe } = &self.0;
        let mut pipe = pipe.lock();
        let bytes = slices.iter().map(|slice| &**slice).collect::<Vec<_>>().concat();
        if !life() || pipe.is_closed || (pipe.is_reset && network.blocked_since(*peer, *own).is_none()) {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        let length = bytes.len();
        let due = Instant::now() + network.delay(*own, *peer);
        pipe.change(|pipe| {
            if length > 0 {
                pipe.chunks.push_back((due, bytes.into()));
            }
        });
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.pipe.lock().change(|pipe| pipe.is_closed = true);
        Poll::Ready(Ok(()))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.pipe.lock().change(|pipe| pipe.is_closed = true);
    }
}
