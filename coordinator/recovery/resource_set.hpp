#pragma once

#include <troth/resource.hpp>

#include <shared_mutex>

namespace troth::detail {

/// A manager's resources, in the order in which they were added. Thread-safe.
class ResourceSet {
 public:
  void check_name_is_free(std::string_view name) const;
  /// Nobody finds the resource here until `introduce` has returned.
  Resource& add(std::unique_ptr<Resource> resource, const std::function<void(Resource&)>& introduce);
  /// For when nothing uses them any more.
  void close() { resources_.clear(); }

  [[nodiscard]] std::vector<Resource*> all() const;
  [[nodiscard]] bool has(const Resource& resource) const;
  [[nodiscard]] Deadline last_added() const { return last_added_; }

 private:
  void refuse_bad_name(std::string_view name) const;

  mutable std::shared_mutex mutex_;
  std::vector<std::unique_ptr<Resource>> resources_;
  std::atomic<Deadline> last_added_{};
};

}  // namespace troth::detail
