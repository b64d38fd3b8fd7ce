#pragma once

#include "coordinator/commit/context.hpp"
#include "resources/service/wire/client.hpp"

namespace troth::serving {

/// The other instances of this service. Only the shared journal says where they are, and never a request.
/// Thread-safe.
class Peers {
 public:
  Peers(const detail::CommitContext& context, Event closing)
      : context_(context), closing_(std::move(closing)) {}

  /// Passes the request on to the instance that began its part. Nothing if that is this one, or is dead.
  /// Throws if it does not answer.
  Task<std::optional<wire::Reply>> ask_owner(wire::Request request, std::string secret, Duration patience);

  /// Passes it on to each that may still be at work. One that does not answer gives nothing.
  Task<std::vector<std::optional<wire::Reply>>> ask_all(wire::Request request, std::string secret,
                                                        Duration patience);

 private:
  using Clients = std::map<RunId, std::shared_ptr<wire::Client>>;

  Task<Clients> look_up();
  Task<> ask_one(wire::Client& client, const wire::Request& request, const std::string& secret,
                 Duration patience, std::optional<wire::Reply>& reply);

  const detail::CommitContext& context_;
  Event closing_;
  std::mutex mutex_;
  Clients clients_;
  Deadline looked_up_at_{};
};

}  // namespace troth::serving
