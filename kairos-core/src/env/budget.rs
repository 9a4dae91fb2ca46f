//! A bound on the messages that other messages may set off.
//!
//! Some messages are sent early when there is news, and their arrival can be news in turn. Such a
//! loop would multiply traffic without end. With a budget that only a timer refills, it cannot.

pub(crate) struct TickBudget {
    per_tick: u32,
    left: u32,
}

impl TickBudget {
    pub fn new(per_tick: u32) -> Self {
        Self {
            per_tick,
            left: per_tick,
        }
    }

    pub fn refill(&mut self) {
        self.left = self.per_tick;
    }

    /// Returns whether there was enough for one more message.
    pub fn spend(&mut self) -> bool {
        let left = self.left.checked_sub(1);
        self.left = left.unwrap_or(0);
        left.is_some()
    }
}
