//! Waits for anything to happen, and gives everything a bounded turn when it does.

use std::future::{poll_fn, ready};
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::LocalBoxStream;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use super::Daemon;
use super::control::Call;
use super::why::host as words;
use crate::host;
use crate::protocol::{Event, Time};

/// The idle daemon's only regular work: the lease, the watchdog, and a look at joins and fault counters.
const TICK: Duration = Duration::from_secs(1);
/// The kernel reports one change in several messages.
const SETTLE: Duration = Duration::from_millis(20);
/// A unicast routing daemon may change routes all the time, so those are looked at less promptly.
const ROUTES_SETTLE: Duration = Duration::from_millis(500);
/// Everything is checked this often, in case the kernel has not reported a change.
pub const AUDIT: Duration = Duration::from_secs(30);
/// Between attempts at an interface that failed.
pub const RETRY: Duration = Duration::from_secs(5);

pub struct Inputs {
    alarm: host::Alarm,
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    network: LocalBoxStream<'static, ()>,
    routes: LocalBoxStream<'static, ()>,
}

impl Inputs {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            alarm: host::Alarm::open()?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            network: host::watch_network()?.boxed_local(),
            routes: host::watch_routes()?.boxed_local(),
        })
    }
}

#[derive(Default)]
pub struct Schedule {
    tick: Time,
    interfaces: Option<Time>,
    routes: Option<Time>,
}

impl Schedule {
    pub fn check_interfaces_by(&mut self, time: Time) {
        self.interfaces = Some(time.min(self.interfaces.unwrap_or(time)));
    }
}

impl Daemon {
    pub(super) async fn serve(&mut self, mut inputs: Inputs) {
        let (caller, mut calls) = mpsc::channel::<Call>(1);
        let mut readings = self.reloads.listen();
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            let busy = self.read_news() | self.receive_datagrams(&mut buffer);
            self.run_timers(host::now());
            if busy {
                // Lets the runtime see its other sockets, and run the connections' tasks.
                tokio::task::yield_now().await;
            }
            tokio::select! {
                () = ready(()), if busy => {}
                () = inputs.alarm.until(self.next_deadline()) => {}
                () = poll_fn(|context| self.poll_sockets(context, &caller)) => {}
                Some(call) = calls.recv() => self.answer(call),
                Some(()) = inputs.network.next() => {
                    self.schedule.check_interfaces_by(host::now() + SETTLE);
                }
                Some(()) = inputs.routes.next() => {
                    self.schedule.routes.get_or_insert(host::now() + ROUTES_SETTLE);
                }
                Some(reading) = readings.recv() => self.finish_reading(reading),
                _ = inputs.hangup.recv() => self.begin_reload(None),
                _ = inputs.terminate.recv() => break,
                _ = inputs.interrupt.recv() => break,
            }
        }
        self.manager.tell(&[NotifyState::Stopping]);
        tracing::info!("stopping");
    }

    /// Accepts connections, and is ready when packets or records wait to be read.
    fn poll_sockets(&self, context: &mut Context<'_>, caller: &mpsc::Sender<Call>) -> Poll<()> {
        self.control.poll_accept(context, caller);
        if let Some(metrics) = &self.metrics {
            metrics.poll_accept(context, caller);
        }
        let mut ports = self.endpoints().map(|(_, _, endpoint)| &endpoint.port);
        match ports.any(|port| port.poll_ready(context).is_ready()) {
            true => Poll::Ready(()),
            false => self.path.poll_news(context),
        }
    }

    fn next_deadline(&self) -> Time {
        let deadlines = [
            self.router.next_deadline(),
            self.path.next_release(),
            self.next_lan_deadline(),
            self.diagnostics.next_deadline(),
            self.sensing.next_report(),
            self.sampling.due,
            self.schedule.interfaces,
            self.schedule.routes,
            self.memberships.deferred,
        ];
        (deadlines.into_iter().flatten()).fold(self.schedule.tick, Time::min)
    }

    fn run_timers(&mut self, now: Time) {
        let due = |deadline: Option<Time>| deadline.is_some_and(|deadline| deadline <= now);
        if due(Some(self.schedule.tick)) {
            self.tick(now);
        }
        if due(self.schedule.interfaces) {
            self.schedule.interfaces = None;
            self.follow_interfaces_and_warn();
        }
        if self.schedule.routes.take_if(|at| *at <= now).is_some() {
            self.audit_routes(now);
        }
        if due(self.memberships.deferred) {
            self.read_memberships();
        }
        // Counters come before the router's timers, which judge flows by them.
        if due(self.sampling.due) {
            self.sample(now);
        }
        self.run_sensing(now);
        self.run_diagnostics(now);
        self.run_lans(now);
        self.update_listeners();
        if due(self.router.next_deadline()) {
            if self.sampling.due.is_none() && self.path.has_flows() {
                self.tell_broadcasts();
            }
            self.tell_router(Event::Timer);
        }
        self.path.release(host::now());
    }

    fn tick(&mut self, now: Time) {
        self.schedule.tick = now + TICK;
        self.path.tick(now);
        if self.path.has_flows() {
            self.sampling.due.get_or_insert(now);
        }
        self.manager.show_life();
        // A join may pass unseen behind a firewall, and an IGMPv2 or MLDv1 host may leave without a word.
        self.read_memberships();
        self.warn_of_faults(now);
        self.look_for_rivals(now);
        self.look_for_twins(now);
        self.audit_doorways(now);
        self.audit_deliveries(now);
        self.keep_reachable(now);
        self.give_up_reading(now);
        self.troubles.expire(now);
        self.keep_history(now);
    }

    /// Sees to it that commands can reach the daemon, or that the log says why not.
    fn keep_reachable(&mut self, now: Time) {
        match self.control.spare_descriptor() {
            Ok(()) => self.troubles.clear(&words::unread_subject("")),
            Err(error) => return self.troubles.note(now, words::out_of_files(&error)),
        }
        match self.control.restore() {
            Ok(()) => self.troubles.clear(&words::unread_subject("socket")),
            Err(error) => (self.troubles).note(
                now,
                words::no_socket(&self.config.daemon.control_socket, error),
            ),
        }
    }
}
