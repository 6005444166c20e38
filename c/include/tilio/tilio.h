// tilio for C. It is generated: `TILIO_WRITE_HEADER=1 cargo test -p tilio-c` writes it anew.
//
// Stamps are nanoseconds, and all else is in metres, seconds and radians. A pointer must be null, which is an error, or
// valid for its type during the call; none is kept. A handle may be used from any thread, but from one at a time.

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// How a call has ended. Errors are negative, and `tilio_last_error` describes them.
typedef enum {
  // It is done, and its results are written.
  TILIO_STATUS_OK = 0,
  // There is no result yet, and nothing was written.
  TILIO_STATUS_PENDING = 1,
  // An argument is null or out of range. Nothing has changed.
  TILIO_STATUS_BAD_ARGUMENT = -1,
  // The settings were refused, or a file cannot be used.
  TILIO_STATUS_FAILED = -2,
  // A fault in tilio. Free the handle.
  TILIO_STATUS_PANICKED = -3,
} TilioStatus;

// Whether the poses so far can be used.
typedef enum {
  // Track was held throughout.
  TILIO_VERDICT_GOOD = 0,
  // Some stretch rests on too little.
  TILIO_VERDICT_DOUBTFUL = 1,
  // The trajectory is broken somewhere.
  TILIO_VERDICT_LOST = 2,
} TilioVerdict;

// How a point's time is stored.
typedef enum {
  // A float: seconds after the scan's stamp, as Velodyne's driver writes.
  TILIO_TIME_TYPE_SECONDS = 0,
  // A uint32_t: nanoseconds after the scan's stamp, as Ouster's writes.
  TILIO_TIME_TYPE_NANOSECONDS = 1,
  // A double: seconds on the clock of the stamp, as Hesai's and RoboSense's write.
  TILIO_TIME_TYPE_ABSOLUTE = 2,
} TilioTimeType;

// The tiled local map and its matchers, without the estimator.
typedef struct TilioLocalMap TilioLocalMap;

// Takes a pipeline's scans, and says where its world lies in a site.
typedef struct TilioLocaliser TilioLocaliser;

// An occupancy map on disk, with the defaults of `tilio run`.
typedef struct TilioOccupancyMap TilioOccupancyMap;

// Turns IMU samples and scans into poses, with the repairs, the checks and the calibration of `tilio run`.
typedef struct TilioPipeline TilioPipeline;

// A rigid transform.
typedef struct {
  // x, y and z.
  double translation[3];
  // A quaternion of length 1: x, y, z and w.
  double rotation[4];
} TilioPose;

// A cloud in the caller's memory. Each pointer is to a field of the first point, and need not be aligned.
typedef struct {
  // How many points there are.
  size_t count;
  // The bytes from one point to the next.
  size_t stride;
  // Three floats in a row: x, y and z.
  const void *xyz;
  // A float, or null if there is none.
  const void *intensity;
  // Null if the points have no times.
  const void *time;
  // A `TilioTimeType`.
  uint32_t time_type;
} TilioPoints;

// Where a cloud fits the local map, and how well.
typedef struct {
  // The pose that was found.
  TilioPose world_from_cloud;
  // The pose stopped changing. That can be a wrong minimum, so look at `matched_share` too.
  bool converged;
  // The share of the points that lie on a mapped surface.
  double matched_share;
  // Their RMS distance from it.
  double residual;
} TilioAlignment;

// A scan's pose, or the news that earlier poses are replaced.
typedef struct {
  // If so, the scans after `stamp` are given again with better poses, and the other fields are zero.
  bool is_restart;
  // The scan fitted the map. If not, the pose is a prediction.
  bool trusted;
  // The scan's end.
  int64_t stamp;
  // The world's z points up when there is an IMU.
  TilioPose world_from_lidar;
  // Of the position and then the rotation, along the world's axes.
  double covariance[6][6];
  // Along the world's axes.
  double velocity[3];
  // An estimate from above of the position's error.
  double error_bound;
} TilioUpdate;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Opens the `site` that `tilio run --refine` wrote. The whole of it is searched, unless a pose is suggested.
TilioStatus tilio_localiser_open(const char *site,
                                 TilioLocaliser **localiser);

// Frees it. Null is allowed.
void tilio_localiser_free(TilioLocaliser *localiser);

// Says about where the LiDAR is at the next scan.
TilioStatus tilio_localiser_suggest(TilioLocaliser *localiser, const TilioPose *site_from_lidar);

// Takes the pipeline's last update, be that a pose or a restart. It is pending until the place is found.
TilioStatus tilio_localiser_add(TilioLocaliser *localiser,
                                const TilioPipeline *pipeline,
                                TilioPose *site_from_world);

// Makes a local map with the settings in `yaml`.
TilioStatus tilio_local_map_new(const char *yaml, TilioLocalMap **map);

// Frees it. Null is allowed.
void tilio_local_map_free(TilioLocalMap *map);

// Adds points in the frame of a sensor at `pose`, and rebuilds the map around that.
TilioStatus tilio_local_map_add_new_keyframe(TilioLocalMap *map,
                                             const TilioPose *pose,
                                             const TilioPoints *points);

// Aligns points in the sensor's frame, from a `guess` within about half a metre and 5 degrees.
TilioStatus tilio_local_map_align(TilioLocalMap *map,
                                  const TilioPoints *points,
                                  const TilioPose *guess,
                                  TilioAlignment *alignment);

// Makes a map in `folder`, or extends the one that is there, with the settings in `yaml`.
TilioStatus tilio_occupancy_map_open(const char *folder, const char *yaml, TilioOccupancyMap **map);

// Frees it. Flush it first, to learn whether it could be saved. Null is allowed.
void tilio_occupancy_map_free(TilioOccupancyMap *map);

// Adds the scan of the pipeline's last update, unless that is not trusted. A map cannot take a scan back.
TilioStatus tilio_occupancy_map_insert(const TilioOccupancyMap *map,
                                       const TilioPipeline *pipeline);

// The probability that the voxel at three numbers of `position` is occupied; NaN where the map holds none.
TilioStatus tilio_occupancy_map_probability(const TilioOccupancyMap *map,
                                            const double *position,
                                            double *probability);

// Saves what has changed.
TilioStatus tilio_occupancy_map_flush(const TilioOccupancyMap *map);

// Makes a pipeline. `yaml` has any of the keys that `tilio config` prints, and may be empty.
TilioStatus tilio_pipeline_new(const char *yaml, TilioPipeline **pipeline);

// Frees it. Null is allowed.
void tilio_pipeline_free(TilioPipeline *pipeline);

// Adds an IMU sample: three numbers of specific force and three of turn rate, in the driver's units.
TilioStatus tilio_pipeline_push_imu(TilioPipeline *pipeline,
                                    int64_t stamp,
                                    const double *accel,
                                    const double *gyro);

// Adds a scan, or a part of one. The points are copied.
TilioStatus tilio_pipeline_push_scan(TilioPipeline *pipeline,
                                     int64_t stamp,
                                     const TilioPoints *points);

// Adds a reading of the wheels: three numbers of velocity along the LiDAR's axes.
TilioStatus tilio_pipeline_push_wheels(TilioPipeline *pipeline,
                                       int64_t stamp,
                                       const double *velocity);

// Adds another system's pose of the LiDAR, in any frame, as the guess for the scans around it.
TilioStatus tilio_pipeline_push_prior(TilioPipeline *pipeline,
                                      int64_t stamp,
                                      const TilioPose *pose);

// Says that the input has ended, so that `tilio_pipeline_pop` gives all that is left.
TilioStatus tilio_pipeline_finish(TilioPipeline *pipeline);

// Does the work for the next update. It is pending if more input is needed.
TilioStatus tilio_pipeline_pop(TilioPipeline *pipeline, TilioUpdate *update);

// The LiDAR's pose at `stamp`, carried on from the last scan by the IMU. It is pending before that scan's end.
TilioStatus tilio_pipeline_pose_at(const TilioPipeline *pipeline,
                                   int64_t stamp,
                                   TilioPose *pose);

// The newest pose, which is a rough one until the first update. It is pending before the first scan.
TilioStatus tilio_pipeline_latest_pose(TilioPipeline *pipeline,
                                       int64_t *stamp,
                                       TilioPose *pose);

// Poses up to `stamp` are final: no restart will reach them. It is pending while none is.
TilioStatus tilio_pipeline_final_until(const TilioPipeline *pipeline, int64_t *stamp);

// Says where the LiDAR is: the next new scan gets this pose, and later ones go on from it.
TilioStatus tilio_pipeline_set_pose(TilioPipeline *pipeline, const TilioPose *pose);

// Forgets the track, the map and all input, but keeps the mounting and the clock offset that were found.
TilioStatus tilio_pipeline_reset(TilioPipeline *pipeline);

// While a scan takes longer than these `seconds`, fewer of its points are matched. Zero, the default, matches all.
TilioStatus tilio_pipeline_set_time_budget(TilioPipeline *pipeline,
                                           double seconds);

// The verdict so far, and the warnings as a JSON list. That text is valid until the next such call.
TilioStatus tilio_pipeline_verdict(TilioPipeline *pipeline,
                                   TilioVerdict *verdict,
                                   const char **warnings);

// The message of this thread's last error. It is valid until the next error on this thread.
const char *tilio_last_error(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus
