target_sources(troth_core PRIVATE
  manager.cpp runtime.cpp
  control/interventions.cpp control/report_json.cpp control/server.cpp control/service.cpp control/socket.cpp control/topics.cpp
  parts/desk.cpp parts/part.cpp parts/stay.cpp parts/votes.cpp
  scopes/ancestry.cpp scopes/attributes.cpp scopes/callback_list.cpp scopes/callers.cpp scopes/ending.cpp scopes/frame.cpp
  scopes/options.cpp scopes/propagation.cpp scopes/roles.cpp scopes/rules.cpp scopes/scope.cpp scopes/scoped_transaction.cpp
  scopes/transactional.cpp
  batches/batch_runner.cpp batches/batcher.cpp
  commit/causes.cpp commit/committer.cpp commit/deadlock_detector.cpp commit/live_set.cpp commit/postponements.cpp
  commit/run_keeper.cpp commit/run_notebook.cpp commit/transaction.cpp commit/turns.cpp
  recovery/backlog.cpp recovery/life_signs.cpp recovery/pass.cpp recovery/recoverer.cpp recovery/report.cpp
  recovery/resource_set.cpp
  protocol/batch.cpp protocol/commit.cpp protocol/recovery.cpp protocol/roster.cpp protocol/vote.cpp protocol/wait_graph.cpp)
target_link_libraries(troth_core PRIVATE $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

troth_library(asio async_run.cpp)
target_link_libraries(troth_asio PUBLIC troth::core Boost::headers)
