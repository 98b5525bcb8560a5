#include "nlp/quasi_newton.hpp"
#include "evaluation/checks.hpp"
namespace pfm::nlp {
QuasiNewton::QuasiNewton(const pfm_model& model):memory_(model.memory),blocks_(model.memory),weights_(model.memory){}
void QuasiNewton::update(){}
}
