"""Finds out that something changed, what it was, when and by how much.

On every frame:

    lookout     runs the frame through the estimator, with all of the following
    doubt       adds covariance while an input is unknown
    attempt     makes one pass through the frame, which can be made again with fewer readings
    spikes      sets a far reading aside until the next one tells whether it was a spike
    glr         the likelihood-ratio test that raises an alert
    noise       learns how the innovations of the healthy plant behave
    watch       the memory of all these, which is part of the timeline's state

After an alert:

    inquiry     gathers the recent frames, decides on a response, and reviews it later
    hypotheses  scores every cause at every onset
    diagnosis   chooses among the causes
    change      the response, an event on the timeline
"""
