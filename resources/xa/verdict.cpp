#include "resources/xa/verdict.hpp"

#include "resources/xa/switch.hpp"

namespace troth::xa {
namespace {

Fate success_of(Step step) {
  switch (step) {
    case Step::prepare: return Fate::prepared;
    case Step::commit_one_phase:
    case Step::commit: return Fate::committed;
    case Step::rollback: return Fate::rolled_back;
    case Step::forget: return Fate::absent;
  }
  return Fate::unknown;
}

}  // namespace

const char* name_of(Step step) {
  switch (step) {
    case Step::prepare: return "xa_prepare";
    case Step::commit_one_phase:
    case Step::commit: return "xa_commit";
    case Step::rollback: return "xa_rollback";
    case Step::forget: return "xa_forget";
  }
  return "";
}

Fate fate_of(Step step, int code) {
  if (code == XA_OK) return success_of(step);
  if (code == XAER_NOTA) return Fate::absent;
  if (step == Step::forget) return Fate::unknown;
  if (is_rollback(code)) return Fate::rolled_back;
  switch (code) {
    case XA_RDONLY: return step == Step::prepare ? Fate::only_read : Fate::unknown;
    case XA_HEURCOM: return Fate::committed;
    case XA_HEURRB: return Fate::rolled_back;
    case XA_HEURMIX:
    case XA_HEURHAZ: return Fate::mixed;
    // From a commit, this is specified as "rolled back". Berkeley DB gives it for any commit that failed, so
    // it counts only where a scan can confirm it, and no scan lists a branch that was not prepared.
    case XAER_RMERR: return step == Step::commit || step == Step::rollback ? Fate::lost : Fate::unknown;
    default: return Fate::unknown;
  }
}

}  // namespace troth::xa
