//! Forwards signals from a wrapper process to its child.
//!
//! The wrapper must survive the signal, so that it can wait while the child cleans up. A signal that
//! is sent only to the wrapper, as by `kill $!`, must still reach the child.

use std::io;
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering};

use mamake_common::signals::{INTERRUPTIONS, is_ignored};
use rustix::process::{Pid, Signal, kill_process};

#[derive(Default)]
struct Shared {
    /// The process id of the child, or 0 if there is no child to forward signals to.
    child: AtomicI32,
    /// The number of the last signal that this process has received, or 0 if there has been none.
    received: AtomicI32,
}

pub struct SignalForwarder(Arc<Shared>);

/// Signals go to the child until this is dropped.
pub struct Forwarding<'a>(&'a Shared);

impl SignalForwarder {
    #[allow(unsafe_code, reason = "the safe wrappers of signal-hook can only set a flag")]
    pub fn start() -> io::Result<SignalForwarder> {
        let shared: Arc<Shared> = Arc::default();
        for signal in INTERRUPTIONS.into_iter().filter(|&signal| !is_ignored(signal)) {
            let shared = shared.clone();
            let handler = move || {
                shared.received.store(signal, Ordering::SeqCst);
                shared.forward();
            };
            // SAFETY: the handler only uses atomics and calls `kill`, which a handler may do.
            unsafe { signal_hook::low_level::register(signal, handler)? };
        }
        Ok(SignalForwarder(shared))
    }

    pub fn received(&self) -> Option<i32> {
        let signal = self.0.received.load(Ordering::SeqCst);
        if signal == 0 { None } else { Some(signal) }
    }

    /// Starts forwarding signals to `child`. A signal that has arrived earlier is sent now.
    pub fn to(&self, child: &Child) -> Forwarding<'_> {
        self.0.child.store(Pid::from_child(child).as_raw_pid(), Ordering::SeqCst);
        self.0.forward();
        Forwarding(&self.0)
    }
}

impl Shared {
    fn forward(&self) {
        let child = Pid::from_raw(self.child.load(Ordering::SeqCst));
        let signal = Signal::from_named_raw(self.received.load(Ordering::SeqCst));
        if let (Some(child), Some(signal)) = (child, signal) {
            let _ = kill_process(child, signal);
        }
    }
}

impl Drop for Forwarding<'_> {
    fn drop(&mut self) {
        self.0.child.store(0, Ordering::SeqCst);
    }
}
