//! Advice on how to read a trace, which only the commands have flags for.

use crate::error::Error;

impl Error {
    /// Ends the sentence with the flags to try. A user of the library is sent to the command.
    pub(super) fn advise_flags(self, advice: impl AsRef<str>) -> Self {
        let advice = advice.as_ref();
        self.advise(advice)
            .in_library(advice, "`memsfs simulate` can be told how to read it")
    }
}
