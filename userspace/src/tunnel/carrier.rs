//! Runs one end of one tunnel, from its opening until both directions have ended.

use std::collections::VecDeque;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::codec::{Decoder, Encoder};
use super::frames::{Frame, Spoken};
use super::ledger::Receiver;
use super::splitter::{Direction, Splitter};
use super::{Account, Share, Tunnels};
use crate::ebpf::Keepalive;
use crate::fleet::{Inlet, Link, Member, Outlet};
use crate::metrics::{Counter, Meter};
use crate::store::Passing;
use crate::stream::{Ended, Memory, SharedKeepalive};

/// How long the other end may take to finish too.
const LINGER: Duration = Duration::from_secs(30);
/// A daemon answers less promptly than a kernel does.
const MIN_KEEPALIVE_WAIT: Duration = Duration::from_secs(2);
/// More bytes than this are hashed or compressed on another thread.
const LIGHT_WORK: usize = 32 * 1024;
/// Pushes that have been written can no longer give way to real traffic.
const PUSHES_WAITING: usize = 64 * 1024;

pub enum Role {
    /// The link stays open for as long as this lives.
    Client {
        agent: Weak<Member>,
        meter: Arc<Meter>,
        _link: Arc<Link>,
    },
    Agent,
}

/// What a tunnel joins.
pub struct Ends {
    pub role: Role,
    pub local: Memory,
    pub other: Receiver,
    pub server: SocketAddr,
    pub spoken: Spoken,
    /// A client reads it, and an agent writes it.
    pub keepalive: Arc<SharedKeepalive>,
    pub account: Arc<Account>,
}

pub(super) struct Carrier {
    pub tunnels: Arc<Tunnels>,
    pub ends: Ends,
    outlet: Outlet,
    pub splitter: Mutex<Splitter>,
    pub encoder: Arc<tokio::sync::Mutex<Encoder>>,
    pub decoder: Arc<tokio::sync::Mutex<Decoder>>,
    /// The literal chunks that have arrived and are not kept yet, in order.
    pub passing: Arc<Mutex<VecDeque<Passing>>>,
    /// For the encoder and the decoder.
    pub shares: [Share; 2],
    /// Rung when the sender may go on, and when there may be more to deliver.
    pub sendable: Notify,
    pub deliverable: Notify,
    /// Cancelled when the other end takes no more, and when it will give no more.
    pub unheard: CancellationToken,
    pub exhausted: CancellationToken,
    pub heard: Mutex<Instant>,
    /// Whether data has been delivered since we last sent any.
    pub is_our_turn: AtomicBool,
}

/// Runs `work` on a codec. If that is about `bytes` bytes and so takes long, it does so on another thread.
pub(super) async fn work_on<C: Send + 'static, T: Send + 'static>(
    codec: &Arc<tokio::sync::Mutex<C>>,
    bytes: usize,
    work: impl FnOnce(&mut C) -> T + Send + 'static,
) -> Option<T> {
    let mut codec = codec.clone().lock_owned().await;
    if bytes <= LIGHT_WORK {
        Some(work(&mut codec))
    } else {
        tokio::task::spawn_blocking(move || work(&mut codec)).await.ok()
    }
}

impl Tunnels {
    /// Carries `ends.local` in the background, over a stream that has been opened.
    pub fn carry(self: &Arc<Self>, ends: Ends, outlet: Outlet, mut inlet: Inlet) {
        // Nothing waits for pushes to end.
        let tunnels = self.clone();
        let open = (ends.spoken != Spoken::Records).then(|| self.open.token());
        if open.is_none() {
            ends.local.narrow(PUSHES_WAITING);
        } else if matches!(ends.role, Role::Client { .. }) {
            // A program must not take an upload for sent while much of it waits here.
            ends.local.pace();
        }
        for account in [&*ends.account, &self.totals].iter() {
            account.streams.add(open.is_some().into());
        }
        tokio::spawn(async move {
            let carrier = Carrier {
                tunnels: tunnels.clone(),
                outlet,
                splitter: Splitter::new(ends.spoken).into(),
                // An agent has other clients, and knows more than we have sent it.
                encoder: Arc::new(Encoder::new(matches!(ends.role, Role::Client { .. })).into()),
                decoder: Arc::default(),
                passing: Arc::default(),
                shares: [(); 2].map(|()| Share(tunnels.clone(), 0.into())),
                sendable: Notify::new(),
                deliverable: Notify::new(),
                unheard: CancellationToken::new(),
                exhausted: CancellationToken::new(),
                heard: Instant::now().into(),
                is_our_turn: true.into(),
                ends,
            };
            let is_orderly = tokio::select! {
                biased;
                is_orderly = carrier.run(&mut inlet) => is_orderly,
                () = carrier.keep_alive() => false,
                () = tunnels.stopped.cancelled() => false,
            };
            let (_role, local, outlet) = carrier.into_ends();
            local.end(Ended::Reset);
            if is_orderly {
                local.close();
            } else {
                drop(local);
            }
            outlet.finish();
            drop(open);
            let _ = timeout(LINGER, inlet.finished()).await;
        });
    }
}

impl Carrier {
    fn into_ends(self) -> (Role, Memory, Outlet) {
        (self.ends.role, self.ends.local, self.outlet)
    }

    pub fn is_client(&self) -> bool {
        matches!(self.ends.role, Role::Client { .. })
    }

    /// The direction in which we send, and the other.
    pub fn directions(&self) -> (Direction, Direction) {
        if self.is_client() {
            (Direction::ToServer, Direction::ToProgram)
        } else {
            (Direction::ToProgram, Direction::ToServer)
        }
    }

    pub fn book(&self, counter: fn(&Account) -> &Counter, bytes: u64) {
        for account in [&*self.ends.account, &self.tunnels.totals].iter() {
            counter(account).add(bytes);
        }
    }

    /// A failure is left to the reading side, which meets it too.
    pub fn say(&self, frame: &Frame) {
        let account = &self.ends.account;
        let size = self.outlet.send(frame).unwrap_or(0) as u64;
        self.book(|account| &account.wire_sent, size);
        if self.ends.spoken != Spoken::Records {
            account.pulse.add(size, Instant::now());
        }
    }

    pub async fn room(&self) {
        if self.outlet.room().await.is_err() {
            pending::<()>().await;
        }
    }

    /// Returns whether all that came in was delivered, and ended in good order.
    async fn run(&self, inlet: &mut Inlet) -> bool {
        let local = &self.ends.local;
        let delivered = CancellationToken::new();
        let mut is_orderly = false;
        let delivering = async {
            let ended = tokio::select! {
                biased;
                ended = self.deliver() => ended,
                () = local.broken() => None,
            };
            if ended.is_none() {
                self.say(&Frame::Gone);
            }
            is_orderly = ended.is_some_and(|ended| ended != Ended::Reset);
            delivered.cancel();
        };
        let sending = async {
            self.unheard.run_until_cancelled(self.send()).await;
            tokio::select! {
                biased;
                () = delivered.cancelled() => {}
                () = local.unheard() => self.say(if local.is_connected() { &Frame::Closed } else { &Frame::Gone }),
            }
        };
        tokio::select! {
            biased;
            () = async { tokio::join!(biased; self.receive(inlet), delivering); pending().await } => {}
            () = sending => {}
        }
        is_orderly
    }

    /// Passes on the program's keepalive, and does the same across the tunnel. Returns if the agent is found gone.
    async fn keep_alive(&self) {
        if !self.is_client() {
            return pending().await;
        }
        let mut settings = Keepalive::default();
        loop {
            tokio::select! {
                () = Box::pin(self.probe(settings)), if settings.idle > 0 => return,
                changed = self.ends.keepalive.other_than(settings) => settings = changed,
            }
            self.say(&Frame::Keepalive(bytemuck::cast(settings)));
        }
    }

    async fn probe(&self, Keepalive { idle, interval, probes, user_timeout }: Keepalive) {
        let idle = Duration::from_secs(idle.into());
        let wait = match user_timeout {
            0 => Duration::from_secs(interval.into()) * probes,
            millis => Duration::from_millis(millis.into()).saturating_sub(idle),
        };
        let heard = || *self.heard.lock();
        loop {
            let last = heard();
            sleep_until((last + idle).into()).await;
            if heard() == last {
                self.say(&Frame::Ping);
                sleep(wait.max(MIN_KEEPALIVE_WAIT)).await;
            }
            if heard() == last {
                return;
            }
        }
    }
}
