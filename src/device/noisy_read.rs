//! Reading through noise, with further passes where the codes need them.

use super::{
    controller::{Controller, ReadRecovery},
    noise::Noise,
};
use crate::{ecc::DecodeStatus, error::Result, media::Site};

/// After this many passes the read fails, though the sector is not lost.
const MAX_PASSES: usize = 4;

impl Controller {
    /// Noise is transient, so reports and checks read without it.
    pub fn mute_noise(&mut self, is_muted: bool) -> bool {
        std::mem::replace(&mut self.is_muted, is_muted)
    }

    pub fn set_read_noise(&mut self, rate: f64, seed: u64) {
        self.noise = Noise::new(rate, seed);
    }

    /// Reads a sector that is sound on the medium as the tips would hear it. What the vertical code
    /// does not absorb costs another pass, and from then on the horizontal code helps too.
    pub(super) fn read_through_noise(
        &mut self,
        site: Site,
        data: &mut [u8],
        recovery: &mut ReadRecovery,
    ) -> Result<bool> {
        let per_subsector = self.record.subsector_bits();
        let bits = (per_subsector * self.layout().shape.subsectors()) as u64;
        for pass in 0..MAX_PASSES {
            let Some(noise) = self.noise.as_mut().filter(|_| !self.is_muted) else {
                return Ok(true);
            };
            let flips = noise.picks(bits);
            if pass > 0 {
                self.table.rereads = self.table.rereads.saturating_add(1);
                recovery.reread(site.lbn, pass);
            }
            if flips.is_empty() {
                return Ok(true);
            }
            self.fetch(site)?;
            for bit in flips {
                self.record
                    .flip(bit as usize / per_subsector, bit as usize % per_subsector);
            }
            self.ignore_unused(site);
            let status = self.decode(site, data);
            self.table_changed = true;
            if status <= DecodeStatus::BitsCorrected
                || (status == DecodeStatus::Reconstructed && pass > 0)
            {
                self.table.corrected_sectors = self.table.corrected_sectors.saturating_add(1);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
