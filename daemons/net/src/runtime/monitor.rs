//! The HTTP endpoint for Prometheus and for probes: `/metrics`, `/healthz` and `/readyz`.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, TextEncoder};

use super::pending::PendingConnections;
use super::socket::{self, ListenError};

const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECTIONS: usize = 128;
const REQUEST_BYTES: usize = 16 << 10;

/// A shared flag that says whether the daemon is doing its job. It starts out not ready.
#[derive(Clone, Debug, Default)]
pub struct Health(Arc<AtomicBool>);

impl Health {
    pub fn set_ready(&self, ready: bool) {
        self.0.store(ready, Ordering::Relaxed);
    }

    pub fn is_ready(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Serves the default Prometheus registry in the background, and returns the bound address.
pub fn serve(address: SocketAddr, health: Health) -> Result<SocketAddr, ListenError> {
    let (listener, bound) = socket::listen(address)?;
    tokio::spawn(async move {
        let mut pending = PendingConnections::with_limit(CONNECTIONS);
        loop {
            let stream = socket::accept(&listener).await;
            let health = health.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(respond(request.uri().path(), &health)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(REQUEST_BYTES)
                .serve_connection(TokioIo::new(stream), service);
            pending.add(tokio::time::timeout(CONNECTION_TIMEOUT, connection).map(drop)).await;
        }
    });
    Ok(bound)
}

fn respond(path: &str, health: &Health) -> Response<Full<Bytes>> {
    let (status, body) = match path {
        "/healthz" => (StatusCode::OK, "ok\n".to_owned()),
        "/readyz" if health.is_ready() => (StatusCode::OK, "ready\n".to_owned()),
        "/readyz" => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".to_owned()),
        "/metrics" => match TextEncoder::new().encode_to_string(&prometheus::gather()) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".to_owned()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    response
}

/// Registers a family of counters. Call it once for a name, from a `LazyLock`.
pub fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register(IntCounterVec::new(Opts::new(name, help), labels))
}

/// Registers a family of gauges. Call it once for a name, from a `LazyLock`.
pub fn gauges(name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
    register(IntGaugeVec::new(Opts::new(name, help), labels))
}

/// Registers a family of histograms of seconds, with buckets from 25 µs to 26 s. Call it once for a name,
/// from a `LazyLock`.
pub fn latencies(name: &str, help: &str, labels: &[&str]) -> HistogramVec {
    let buckets = (0..11).map(|step| 25e-6 * 4f64.powi(step)).collect();
    register(HistogramVec::new(HistogramOpts::new(name, help).buckets(buckets), labels))
}

fn register<Metric: Collector + Clone + 'static>(metric: prometheus::Result<Metric>) -> Metric {
    let metric = metric.expect("metric names are well formed");
    prometheus::register(Box::new(metric.clone())).expect("a metric is registered once");
    metric
}
