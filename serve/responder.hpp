#pragma once

#include "coordinator/parts/desk.hpp"
#include "coordinator/parts/votes.hpp"
#include "serve/peers.hpp"

namespace troth::serving {

/// Answers each request of the wire from this instance's parts, from another instance, or from the journal.
/// Thread-safe. It blocks, and throws if there is no answer yet.
class Responder {
 public:
  Responder(const detail::CommitContext& context, detail::Desk& desk)
      : context_(context), desk_(desk), votes_(context, desk.closing()), peers_(context, desk.closing()) {}

  [[nodiscard]] wire::Reply answer(const wire::Request& request, const std::string& secret);

 private:
  [[nodiscard]] wire::Reply work_on_part(const wire::Request& request, const std::string& secret);
  [[nodiscard]] Ending finish(const wire::Request& request, const std::string& secret);
  [[nodiscard]] Ending tell_others(const wire::Request& request, const std::string& secret);
  [[nodiscard]] wire::Reply look(const wire::Request& request);
  [[nodiscard]] wire::Reply look_everywhere(const wire::Request& request, const std::string& secret);
  [[nodiscard]] wire::Reply see_to_dead_runs(wire::Request request, const std::string& secret);
  [[nodiscard]] wire::Reply list(const wire::Request& request, const std::string& secret);

  const detail::CommitContext& context_;
  detail::Desk& desk_;
  detail::Votes votes_;
  Peers peers_;
};

}  // namespace troth::serving
