//! Tolerates or refuses a deviation in a login, as the file says for whoever sent it.

use panalab_common::deviation::Deviation;
use panalab_common::refusal::Refusal;

use super::Core;
use crate::backend::Answer;
use crate::vocabulary::Id;

impl Core {
    pub(super) fn tolerate_from_client(&self, Id(kind, number): Id, deviation: &Deviation) -> Result<(), Refusal> {
        let (sender, tolerance) = self.fronts.get(kind).and_then(|front| front.sender(number)).unwrap_or_default();
        self.observer.tolerate(tolerance.unwrap_or(self.tolerance), sender, deviation)
    }

    /// Takes the deviation of the EAP packet in an answer, if it has one, together with any of the answer itself.
    pub(super) fn tolerate_from_server(&self, answer: &Answer, in_eap: Option<Deviation>) -> Result<(), Refusal> {
        match answer {
            Answer::Diameter(answer) => in_eap.iter().try_for_each(|deviation| {
                let tolerance = self.backends.diameter.links.node.settings().tolerance_for(&answer.via);
                self.observer.tolerate(tolerance, &answer.via, deviation)
            }),
            Answer::Radius(answer) => answer.deviation.iter().chain(&in_eap).try_for_each(|deviation| {
                self.observer.tolerate(answer.server.tolerance, answer.server.address, deviation)
            }),
        }
    }
}
