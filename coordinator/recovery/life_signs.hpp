#pragma once

#include <troth/errands.hpp>
#include <troth/journal.hpp>
#include <troth/resource.hpp>

#include <map>
#include <mutex>
#include <set>

namespace troth::detail {

/// Asks the resources whether a run that the journal takes for dead is alive. Each is asked once about a
/// run, for all passes: the question may end the very session that a second one would look for. Thread-safe.
class LifeSigns {
 public:
  void add(Resource& resource);

  /// Asks `resource`, and then the others. Throws if the first does not answer. While the application
  /// `is_starting`, a resource that cannot tell waits a moment for more to be added.
  Task<bool> show_life(const Run& run, Resource& resource, bool is_starting = false);

  /// Comes before any resource is destroyed.
  void stop() { errands_.stop(); }

 private:
  using Question = Errand<std::optional<bool>>;

  [[nodiscard]] Question ask(RunId run, Resource& resource);
  [[nodiscard]] std::vector<Resource*> resources();
  [[nodiscard]] bool expects_more(const Run& run, bool may_lack_a_witness);

  Deadline began_ = Deadline::clock::now();
  std::mutex mutex_;
  std::vector<Resource*> resources_;
  Deadline last_added_{};
  std::map<std::pair<RunId, Resource*>, std::pair<Question, Deadline>> questions_;  // And when each began.
  std::set<std::pair<RunId, Resource*>> silent_;  // Where `show_life` has said no.
  Errands errands_;
};

}  // namespace troth::detail
